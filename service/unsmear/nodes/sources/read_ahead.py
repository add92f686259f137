"""Reading and parsing on a thread of their own, off the sample path."""

import threading
from collections import Counter, deque
from typing import Any

import numpy as np

from unsmear.nodes.sources.external_source import WAIT_SECONDS, SampleReader

MAX_QUEUED_BYTES = 2**23
#: What each piece costs besides its samples, so that tiny ones fill the queue too.
OVERHEAD_BYTES = 128


class ReadAhead(SampleReader):
    """When its queue is full the sender is held back.

    Give `counters` for a sender that cannot be: the oldest samples are dropped, as `overruns`.
    """

    def __init__(self, inner: SampleReader, counters: Counter[str] | None = None) -> None:
        self._inner, self._counters = inner, counters
        self._pieces: deque[np.ndarray] = deque()
        self._bytes, self._done, self._closed = 0, False, False
        self._failure: Exception | None = None
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._work, name="unsmear-reader", daemon=True)
        self._thread.start()

    def fetch(self, timeout: float) -> np.ndarray | None:
        with self._changed:
            self._changed.wait_for(lambda: self._pieces or self._done, timeout)
            if self._pieces:
                self._changed.notify_all()
                return self._pop()
            if self._failure:
                raise self._failure
            self.ended |= self._done
            return None

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._thread.join(1)

    def figures(self) -> dict[str, Any]:
        return self._inner.figures()

    def _pop(self) -> np.ndarray:
        piece = self._pieces.popleft()
        self._bytes -= piece.nbytes + OVERHEAD_BYTES
        return piece

    def _work(self) -> None:
        try:
            while not (self._closed or self._inner.ended):
                piece = self._inner.fetch(WAIT_SECONDS)
                if piece is not None and len(piece):
                    self._put(piece)
        except Exception as error:
            self._failure = error
        finally:
            with self._changed:
                self._done = True
                self._changed.notify_all()
            self._inner.close()

    def _put(self, piece: np.ndarray) -> None:
        with self._changed:
            while self._bytes >= MAX_QUEUED_BYTES and not self._closed:
                if self._counters is None:
                    self._changed.wait()
                else:
                    self._counters["overruns"] += len(self._pop())
            self._pieces.append(piece)
            self._bytes += piece.nbytes + OVERHEAD_BYTES
            self._changed.notify_all()
