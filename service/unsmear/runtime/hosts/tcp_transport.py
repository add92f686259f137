"""One TCP socket between hosts, and the thread that carries its reliable links.

A packet has two parts: a link's header and message, or `NOTE` and a little JSON. Notes open and
close a run. They are never repeated, and keep their form from release to release.
"""

import json
import math
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import zmq

from unsmear.errors import InputError
from unsmear.pipeline.planning.stages import MAX_MESSAGE_BYTES
from unsmear.processes import Bell
from unsmear.runtime.curve import secure_peer, secure_server
from unsmear.runtime.hosts.reliable_link import BEAT_SECONDS, ReliableLink, read_header
from unsmear.tcp import keep_alive

NOTE = b"USMN"
MAX_NOTE_BYTES = 2**20
RECONNECT_MS = 50
# TCP backs off for ever longer on a cut link. A new connection finds out sooner that it is back.
GIVE_UP_MS = 2000
QUEUED_PACKETS = 256
PACKETS_AT_ONCE = 64

#: The peer that a packet came from, on a socket that listens; otherwise empty.
Sender = list[bytes]


def listening_socket(context: zmq.Context, address: str, keys: Path | None) -> zmq.Socket:
    socket = _new_socket(context, zmq.ROUTER, address)
    try:
        secure_server(socket, keys)
        socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
    except (zmq.ZMQError, InputError) as error:
        socket.close()
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}; free the port, or "
            "give one of this host's own addresses with --bind, such as tcp://0.0.0.0:5580"
        ) from None
    return socket


def connecting_socket(context: zmq.Context, address: str, keys: Path | None) -> zmq.Socket:
    socket = _new_socket(context, zmq.DEALER, address)
    socket.immediate, socket.reconnect_ivl, socket.connect_timeout = 1, RECONNECT_MS, GIVE_UP_MS
    try:
        secure_peer(socket, keys)
        socket.connect(address)
    except BaseException:
        socket.close()
        raise
    return socket


def _new_socket(context: zmq.Context, kind: int, address: str) -> zmq.Socket:
    socket = context.socket(kind)
    socket.linger, socket.ipv6, socket.tcp_maxrt = 0, "[" in address, GIVE_UP_MS
    keep_alive(socket)  # the links on it have heartbeats of their own
    socket.sndhwm = socket.rcvhwm = QUEUED_PACKETS
    socket.maxmsgsize = MAX_MESSAGE_BYTES + 1024  # CURVE wraps each part
    return socket


class Exchange:
    """Takes over `socket`. The `on_` methods run on its thread, and may `send_note`."""

    def __init__(self, socket: zmq.Socket) -> None:
        self._socket, self._listens = socket, socket.type == zmq.ROUTER
        self._links: dict[bytes, ReliableLink] = {}
        self._senders: dict[bytes, Sender] = {}
        self._bell = Bell()
        self._lock, self._closed = threading.Lock(), False
        self.thread = threading.Thread(target=self._work, name="unsmear-link", daemon=True)
        #: Packets dropped as damaged since `pop_damaged`.
        self.damaged = 0

    def open(self, token: bytes, window: float = math.inf) -> ReliableLink:
        link = self._links[token] = ReliableLink(token, self.ring, window)
        self.ring()
        return link

    def drop(self, link: ReliableLink) -> None:
        link.close()
        self._links.pop(link.token, None)
        self._senders.pop(link.token, None)

    def ring(self) -> None:
        with self._lock:
            if not self._closed:
                self._bell.ring()

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            self._closed = True
            self._bell.ring()
        self.thread.join()
        self._bell.close()

    def send_note(self, to: Sender, **note: Any) -> None:
        self._send(to, [NOTE, json.dumps(note).encode()])

    def pop_damaged(self) -> int:
        count, self.damaged = self.damaged, 0
        return count

    def on_note(self, sender: Sender, note: dict[str, Any]) -> None:
        """Raises `KeyError`, `TypeError` or `ValueError` for one that makes no sense."""

    def on_stranger(self, sender: Sender, token: bytes) -> None:
        """A sound packet has come for a link that is not open here."""

    def on_turn(self) -> None:
        """After packets have arrived, and at least once a beat."""

    def on_close(self) -> None:
        """The last chance to send."""

    def _work(self) -> None:
        poller = zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(self._bell.fileno(), zmq.POLLIN)
        try:
            while not self._closed:
                if self._bell.fileno() in dict(poller.poll(round(500 * BEAT_SECONDS))):
                    self._bell.clear()
                with suppress(zmq.Again):
                    for _ in range(PACKETS_AT_ONCE):
                        self._receive(self._socket.recv_multipart(zmq.NOBLOCK))
                self.on_turn()
                for token, link in self._links.copy().items():
                    if (to := self._senders.get(token, [])) or not self._listens:
                        link.flush(partial(self._send, to))
            self.on_close()
        finally:
            for link in self._links.copy().values():
                link.close()
            self._socket.close(linger=100)

    def _receive(self, parts: list[bytes]) -> None:
        sender, packet = parts[: self._listens], parts[self._listens :]
        if len(packet) != 2:
            self.damaged += 1
        elif packet[0] == NOTE and len(packet[1]) <= MAX_NOTE_BYTES:
            try:
                self.on_note(sender, {**json.loads(packet[1])})
            except (KeyError, TypeError, ValueError, RecursionError):
                self.damaged += 1
        elif not (header := read_header(*packet)):
            self.damaged += 1
        elif link := self._links.get(header.token):
            self._senders[header.token] = sender
            link.accept(header, packet[1])
        else:
            self.on_stranger(sender, header.token)

    def _send(self, to: Sender, packet: list[bytes]) -> bool:
        try:
            self._socket.send_multipart([*to, *packet], zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True


class LinkExchange(Exchange):
    """The connecting end of a link that carries frames."""

    def __init__(self, socket: zmq.Socket, on_damaged: Callable[[int], None]) -> None:
        super().__init__(socket)
        self._on_damaged = on_damaged
        self.thread.start()

    def on_turn(self) -> None:
        if self.damaged:
            self._on_damaged(self.pop_damaged())
