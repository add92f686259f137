"""Messages between two hosts that arrive once and in order, whatever the connection does.

ZeroMQ reconnects by itself, but forgets what was on its way. So each end keeps what it sent until
the other has it. Every packet, even an empty beat, says how many messages went before it; an end
that has fewer asks for the rest again. Nothing is sent twice merely because a link is slow.
"""

import math
import secrets
import struct
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from unsmear.errors import RunError

MAGIC = b"USMC"
TOKEN_BYTES = 16
BEAT_SECONDS = 0.1
# How fast two hosts' clocks may run apart.
CLOCK_DRIFT = 2e-4

_HEADER = struct.Struct("<4s16s7Qd")
_CHECKSUM = struct.Struct("<I")


class Header(NamedTuple):
    magic: bytes
    token: bytes
    #: Each end's random number, which tells a restarted end from the one before.
    sender: int
    receiver: int
    #: How many messages went before this packet.
    sent: int
    #: How many of the other end's messages have arrived, and how many of those were taken.
    arrived: int
    taken: int
    #: How many times the sender has asked for a repeat, and the last such request it obeyed.
    asked: int
    obeyed: int
    clock: float


def new_token() -> bytes:
    return secrets.token_bytes(TOKEN_BYTES)


def read_header(head: bytes, body: bytes) -> Header | None:
    """None if the packet is damaged."""
    fields, checksum = head[: _HEADER.size], head[_HEADER.size :]
    if len(fields) != _HEADER.size or checksum != _checksum(fields, body):
        return None
    header = Header(*_HEADER.unpack(fields))
    return header if header.magic == MAGIC and math.isfinite(header.clock) else None


def _checksum(fields: bytes, body: bytes) -> bytes:
    return _CHECKSUM.pack(zlib.crc32(body, zlib.crc32(fields)))


class ReliableLink:
    """One end. Any thread may `put` and `take`; the socket's thread calls `accept` and `flush`."""

    def __init__(self, token: bytes, ring: Callable[[], None], window: float = math.inf) -> None:
        self.token, self._ring, self._window = token, ring, window
        #: When the other end was last heard.
        self.heard = time.monotonic()
        #: Add it to a time on the other host's clock. It includes the quickest crossing seen.
        self.clock_offset = 0.0
        self._changed = threading.Condition()
        self._closed = False
        self._own, self._peer = secrets.randbits(63) + 1, 0
        self._past_peers: deque[int] = deque(maxlen=16)
        self._kept: deque[bytes] = deque()
        self._inbox: deque[bytes] = deque()
        self._count_afresh()

    def _count_afresh(self) -> None:
        #: The number of the first message kept, of the next to send, and of the next to be taken.
        self._first = self._sent = self._used = 0
        self._arrived = self._asked = self._obeyed = 0
        self._next_beat, self._knows_clock = 0.0, False

    def put(self, message: bytes) -> None:
        """Waits while `window` messages have not been taken. A message is never empty."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._closed or self._first + len(self._kept) - self._used < self._window
            )
            self._check_open()
            self._kept.append(message)
        self._ring()

    def receive(self) -> bytes:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._inbox)
            self._check_open()
            self._next_beat = 0.0
            message = self._inbox.popleft()
        self._ring()
        return message

    def has_message(self) -> bool:
        return bool(self._inbox) and not self._closed

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def accept(self, header: Header, body: bytes) -> None:
        with self._changed:
            if header.sender in self._past_peers:
                return
            if header.sender != self._peer:
                self._past_peers.append(self._peer)
                self._peer = header.sender
                self._count_afresh()
            if header.receiver != self._own:
                return
            now = time.monotonic()
            allowed = self.clock_offset + CLOCK_DRIFT * (now - self.heard)
            self.clock_offset = min(allowed if self._knows_clock else math.inf, now - header.clock)
            self.heard, self._knows_clock = now, True
            while self._kept and self._first < header.arrived:
                self._kept.popleft()
                self._first += 1
            self._used = max(self._used, header.taken)
            self._sent = max(self._sent, self._first)
            if header.asked > self._obeyed:
                self._obeyed, self._sent = header.asked, self._first
            if body and header.sent == self._arrived and len(self._inbox) < self._window:
                self._inbox.append(body)
                self._arrived += 1
            elif header.sent > self._arrived and header.obeyed == self._asked:
                self._asked, self._next_beat = self._asked + 1, 0.0
            self._changed.notify_all()

    def flush(self, send: Callable[[list[bytes]], bool]) -> None:
        """Send what is waiting, or a beat if one is due. `send` is false if it could not."""
        with self._changed:
            while self._peer and self._sent < self._first + len(self._kept):
                if not self._send(send, self._kept[self._sent - self._first]):
                    return
                self._sent += 1
            if time.monotonic() >= self._next_beat:
                self._send(send, b"")

    def _send(self, send: Callable[[list[bytes]], bool], body: bytes) -> bool:
        now, taken = time.monotonic(), max(0, self._arrived - len(self._inbox))
        counts = (self._sent, self._arrived, taken, self._asked, self._obeyed)
        fields = _HEADER.pack(MAGIC, self.token, self._own, self._peer, *counts, now)
        if went := send([fields + _checksum(fields, body), body]):
            self._next_beat = now + BEAT_SECONDS
        return went

    def _check_open(self) -> None:
        if self._closed:
            raise RunError("the link has been closed")
