"""Messages on their way to another program, and how long to wait for it."""

import math
import threading
import time
from collections import deque
from typing import Any

import numpy as np

WAIT_SECONDS = 0.05
#: How often to look at what is in transit: while someone waits for it, and otherwise.
WATCH_SECONDS, IDLE_SECONDS = 0.01, 0.25
#: What each message costs besides its bytes, so that tiny ones fill the backlog too.
OVERHEAD_BYTES = 128
#: After `stop`, how long a reader may take nothing before the sink gives up on it.
STOP_SECONDS = 3.0


class SampleWriter:
    """One open connection or pipe."""

    #: False where dropping is what the user chose.
    promises_delivery = True

    def pack(self, x: np.ndarray) -> list[tuple[bytes, int]]:
        """The messages for a block, each with its count of samples."""
        raise NotImplementedError

    def send(self, data: memoryview) -> int:
        """How many bytes left, within `WAIT_SECONDS`. `BrokenPipeError` if none ever will."""
        raise NotImplementedError

    def offer(self, message: bytes) -> bool:
        """Send all of it now, if that takes no waiting. No `send` is under way."""
        return False

    def farewell(self) -> bytes:
        """The message that marks the end, if there is one."""
        return b""

    def in_transit(self) -> int:
        """At most how many samples have been sent, but would be lost by closing now."""
        return 0

    def patience(self) -> float:
        """At the end, how many seconds the reader may take nothing."""
        return math.inf

    def close(self) -> None:
        pass

    def figures(self) -> dict[str, Any]:
        return {}


class Backlog:
    """Messages that wait for the reader. A thread sends them, even while no new block comes.

    While none waits, `put` sends a message itself if it can, which saves waking that thread.
    """

    def __init__(self, writer: SampleWriter) -> None:
        self.writer = writer
        self.samples = self.in_transit = 0
        #: The reader has gone for good, or has been given up on.
        self.gone = False
        self.left = self.stopping = False
        self.failure: str | None = None
        self._messages: deque[tuple[memoryview, int]] = deque()
        self._bytes, self._closed = 0, False
        self._moved = time.monotonic()
        #: When `put` last sent a message itself.
        self._offered = -math.inf
        #: Someone waits for delivery, so the thread looks more often.
        self._watched = False
        self._next_look = 0.0
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._thread = threading.Thread(target=self._work, name="unsmear-writer", daemon=True)
        self._thread.start()

    def put(self, message: bytes, count: int) -> None:
        with self._lock:
            if not (self._messages or self.gone) and self.writer.offer(message):
                self._moved = self._offered = time.monotonic()
                self.in_transit = self.in_transit or 1
                return
            self.samples += count
            if self.gone:
                return
            if not (self._messages or self.in_transit):
                self._moved = time.monotonic()
            self._messages.append((memoryview(message), count))
            self._bytes += len(message) + OVERHEAD_BYTES
            self._changed.notify_all()

    def has_room(self, limit: int, timeout: float) -> bool:
        if self._bytes < limit:
            return True
        with self._changed:
            if self._changed.wait_for(lambda: self.gone or self._bytes < limit, timeout):
                return True
            return self._give_up_after(math.inf)

    def is_delivered(self, timeout: float) -> bool:
        """Or given up on."""
        with self._changed:
            if not self._watched:
                self._watched = True
                self._changed.notify_all()
            if self._changed.wait_for(lambda: self.gone or self._is_empty(), timeout):
                return True
            return self._give_up_after(self.writer.patience())

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._thread.join(1)
        self.writer.close()

    def _is_empty(self) -> bool:
        return not (self._messages or self.in_transit)

    def _give_up_after(self, seconds: float) -> bool:
        if time.monotonic() - self._moved > (STOP_SECONDS if self.stopping else seconds):
            self.gone = True
        return self.gone

    def _work(self) -> None:
        try:
            while not (self._closed or self.gone):
                if self._messages:
                    self._send_next()
                else:
                    self._watch_transit()
        except Exception as error:
            self.left = isinstance(error, BrokenPipeError)
            if not self.left:
                self.failure = getattr(error, "strerror", None) or str(error)
            with self._changed:
                self.gone = True
                self._changed.notify_all()

    def _send_next(self) -> None:
        data, count = self._messages[0]
        if not (sent := self.writer.send(data)):
            return self._note_transit()
        with self._changed:
            done, self._moved = count * sent // len(data), time.monotonic()
            self._messages[0] = data[sent:], count - done
            if sent == len(data):
                self._messages.popleft()
                self._bytes -= OVERHEAD_BYTES
            self._bytes, self.samples = self._bytes - sent, self.samples - done
            self.in_transit = self.in_transit or 1  # until it has been looked at
            self._changed.notify_all()
        if self._moved > self._next_look:  # a connection's events pile up until they are read
            self.writer.in_transit()
            self._next_look = self._moved + IDLE_SECONDS

    def _watch_transit(self) -> None:
        with self._changed:
            watched = self._watched
            if self._changed.wait_for(
                lambda: self._messages or self._closed or self._watched != watched,
                WATCH_SECONDS if watched else IDLE_SECONDS,
            ):
                return
        self._note_transit()

    def _note_transit(self) -> None:
        began, count = time.monotonic(), self.writer.in_transit()
        with self._changed:
            # A message that `put` has only just sent may not show in the count yet.
            if count != self.in_transit and began > self._offered + WATCH_SECONDS / 2:
                self.in_transit, self._moved = count, time.monotonic()
                self._changed.notify_all()
