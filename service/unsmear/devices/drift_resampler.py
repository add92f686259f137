"""Carrying samples from one clock to another that runs a little faster or slower."""

import math

import numpy as np
import soxr

#: The largest correction: 3.5 cents, and four times the drift of a poor crystal.
MAX_PPM = 2000.0
# The loop's natural frequency in rad/s: quick while it finds the drift, then slow, so that jitter
# in the level does not become wow.
_QUICK, _SLOW, _SETTLE_SECONDS = 0.6, 0.1, 15.0
_PRIMING = 1024


class ClockBridge:
    """Resamples so that the buffer it feeds stays at its target level.

    With e the smoothed excess in seconds, input is consumed 1 + 2 w e + w^2 * integral of e times
    as fast as output is made: a critically damped loop with no standing error.
    """

    def __init__(self, rate: float, channels: int) -> None:
        self._rate = rate
        most = rate * (1 + 2e-6 * MAX_PPM)
        self._resampler = soxr.ResampleStream(most, rate, channels, "float32", vr=True)
        self._resampler.set_io_ratio(1, 1)
        made = self._resampler.resample_chunk(np.zeros((_PRIMING, channels), np.float32))
        #: Samples that the resampler holds.
        self.delay = _PRIMING - len(made)
        self._excess = self._drift = self._seconds = 0.0

    @property
    def ppm(self) -> float:
        """How much faster the input's clock runs than the output's."""
        return 1e6 * self._drift

    def hold(self) -> None:
        """The level jumped for a reason other than drift: forget the level, and keep the drift."""
        self._excess = 0.0

    def process(self, x: np.ndarray, excess: float) -> np.ndarray:
        """`excess` is the buffer's level less its target, in samples."""
        if len(x) == 0:
            return x
        seconds, limit = len(x) / self._rate, 1e-6 * MAX_PPM
        self._seconds += seconds
        speed = _SLOW + (_QUICK - _SLOW) * math.exp(-self._seconds / _SETTLE_SECONDS)
        speed = min(speed, 0.1 / seconds)  # a loop faster than its updates would oscillate
        self._excess += (excess / self._rate - self._excess) * -math.expm1(-8 * speed * seconds)
        wanted = self._drift + 2 * speed * self._excess
        if abs(wanted) < limit:  # else the integral would wind up, and overshoot later
            self._drift += speed**2 * self._excess * seconds
        self._resampler.set_io_ratio(1 + min(max(wanted, -limit), limit), 1, len(x))
        return self._resampler.resample_chunk(x)
