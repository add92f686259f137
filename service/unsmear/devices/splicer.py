"""Joining a signal across a break, without a click."""

import numpy as np


class Splicer:
    """Fades from the last sample before a break into whatever follows, so no break clicks."""

    def __init__(self, channels: int, fade: int) -> None:
        self._ramp = (np.arange(1, fade + 1, dtype=np.float32) / fade)[:, None]
        self._held = self._last = np.zeros(channels, np.float32)
        self._done = fade

    def mark_break(self) -> None:
        self._held, self._done = self._last, 0

    def join(self, x: np.ndarray) -> np.ndarray:
        if self._done < len(self._ramp):
            ramp = self._ramp[self._done : self._done + len(x)]
            x = x.copy()
            x[: len(ramp)] = ramp * x[: len(ramp)] + (1 - ramp) * self._held
            self._done += len(ramp)
        if len(x):
            self._last = x[-1].copy()
        return x
