"""A client's socket, and whether anything is at its other end."""

import time
import weakref

import zmq
from zmq.utils.monitor import recv_monitor_message

from unsmear.errors import InputError
from unsmear.runtime.curve import Location, secure_client
from unsmear.tcp import keep_alive

# A reply that was sent just before the other end closed may be seen just after.
LAST_WORDS_MS = 200
# A service hangs up on a key made for another service, but so does one that is just ending.
HANG_UPS = 3
_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class ClientSocket:
    """Watches the connection itself: with ZMQ_IMMEDIATE, a disconnect drops an unread reply."""

    def __init__(self, endpoint: str, key: Location | None = None) -> None:
        self._endpoint, self._key, self._hang_ups = endpoint, key, 0
        self.socket: zmq.SyncSocket = zmq.Context.instance().socket(zmq.DEALER)
        self.socket.setsockopt(zmq.LINGER, 0)
        self.socket.setsockopt(zmq.IPV6, "[" in endpoint)
        self._events: zmq.SyncSocket = self.socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _FAILURES,
            f"inproc://line-{id(self)}-{time.monotonic_ns()}",
        )
        # In this order even if it is dropped: with no reader, an event blocks ZeroMQ's thread.
        self.close = weakref.finalize(self, _close, self.socket, self._events)
        self.close.atexit = False
        keep_alive(self.socket)
        self.is_up = False
        try:
            secure_client(self.socket, key)
            self.socket.connect(endpoint)
        except InputError:
            self.close()
            raise
        except zmq.ZMQError:
            self.close()
            message = f"'{endpoint}' is not an endpoint; write it like tcp://127.0.0.1:5570"
            raise InputError(message) from None

    def wait_until_up(self, seconds: float) -> bool:
        """Raises `InputError` if the other end refuses the key, or the lack of one."""
        deadline = time.monotonic() + seconds
        while self._events.poll(0 if self.is_up else _milliseconds_to(deadline)):
            self._note_event()
        return self.is_up

    def receive(self, seconds: float) -> list[bytes] | None:
        """The next message; None if none comes in time, or the other end goes."""
        deadline, poller = time.monotonic() + seconds, zmq.Poller()
        poller.register(self.socket, zmq.POLLIN)
        poller.register(self._events, zmq.POLLIN)
        while self.is_up and (ready := dict(poller.poll(_milliseconds_to(deadline)))):
            if self.socket in ready:
                break
            self._note_event()
        has_come = self.socket.poll(0 if self.is_up else LAST_WORDS_MS)
        return self.socket.recv_multipart() if has_come else None

    def _note_event(self) -> None:
        event = recv_monitor_message(self._events)["event"]
        self.is_up = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        is_hang_up = event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        self._hang_ups = 0 if self.is_up else self._hang_ups + is_hang_up
        if event & _FAILURES and (not is_hang_up or self._hang_ups >= HANG_UPS):
            raise InputError(f"{self._endpoint} {self._refusal(event)}")

    def _refusal(self, event: int) -> str:
        if self._key is None:
            return (
                "needs a key, or is not a control socket; name a file from `unsmear keys add` "
                "in UNSMEAR_KEY, or as the client's `key`"
            )
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return f"does not list the key {self._key}; get a new one from `unsmear keys add`"
        return (
            f"refused the key {self._key}: it is for another service, or this one uses no keys; "
            "use a key from this service's `unsmear keys add`, or none"
        )


def _close(socket: zmq.SyncSocket, events: zmq.SyncSocket) -> None:
    socket.disable_monitor()
    events.close(linger=0)
    socket.close()


def _milliseconds_to(deadline: float) -> int:
    return max(0, round(1000 * (deadline - time.monotonic())))
