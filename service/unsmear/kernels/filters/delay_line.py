"""Delaying a stream by a whole number of samples. Only copies, so it needs no compiling."""

import numpy as np
from numpy.typing import DTypeLike


class DelayLine:
    """y[n] = x[n - delay], on `(samples, channels)` blocks.

    keep: samples of input to hand on to a successor, if more than `delay`.
    """

    def __init__(self, delay: int, dtype: DTypeLike, channels: int, keep: int = 0) -> None:
        self.delay = delay
        # Unlike zeros(), full() brings every page into memory before the stream needs it.
        self._ring = np.full((max(delay, keep, 1), channels), 0, dtype)
        #: Samples so far. The next goes in this row of the ring, modulo its length.
        self.written = 0

    @property
    def _next(self) -> int:
        return self.written % len(self._ring)

    def arguments(self) -> tuple[np.ndarray, int, int]:
        """The last three of `steps.blocks.delay_block`."""
        return self._ring, self.written, self.delay

    def process(self, x: np.ndarray) -> np.ndarray:
        """A new array of output."""
        ring = self._ring
        start = self.written % len(ring)
        end = start + len(x)
        if self.delay <= start and end < len(ring):  # neither side wraps round: two copies do
            ring[start:end] = x
            self.written += len(x)
            return ring[start - self.delay : end - self.delay].copy()
        y = np.empty(x.shape, self._ring.dtype)
        held = min(len(x), self.delay)
        start = (self._next - self.delay) % len(self._ring)
        first = min(held, len(self._ring) - start)
        y[:first] = self._ring[start : start + first]
        if first < held:
            y[first:held] = self._ring[: held - first]
        if held < len(x):
            y[held:] = x[: len(x) - held]
        self._remember(x)
        return y

    def adopt(self, old: "DelayLine") -> None:
        """Before any input of its own, take over what `old` keeps. Earlier input counts as zero."""
        self._remember(old._ring[old._next :])
        self._remember(old._ring[: old._next])

    def save(self) -> np.ndarray:
        """The input that is kept, oldest first."""
        return np.roll(self._ring, -self._next, axis=0)

    def load(self, history: np.ndarray) -> None:
        self._ring[:] = 0
        self._remember(history)

    def _remember(self, x: np.ndarray) -> None:
        size, start = len(self._ring), self._next
        x = x[-size:]
        first = min(len(x), size - start)
        self._ring[start : start + first] = x[:first]
        if first < len(x):
            self._ring[: len(x) - first] = x[first:]
        self.written += len(x)
