"""Clock-drift estimation: how fast an echo path slides when its ends have different clocks."""

from dataclasses import dataclass

# As fractions: how far two clocks are expected to differ, the most they may, and how far that
# difference moves in a second.
_EXPECTED = 200e-6
_MOST = 1000e-6
_WANDER = 1e-5
# The variance, in samples squared a second, of jumps of the path that no drift explains.
_JITTER = 0.003
# Neighbouring bins and blocks are not independent, so their evidence is discounted.
_DISCOUNT = 0.3


@dataclass
class Drift:
    """A Kalman filter of two states: how far the taps are behind the path, and its rate of sliding.

    The first is handed to the caller to correct as soon as it is known, so only its variance stays.
    """

    #: Samples between calls, and the seconds they take.
    interval: int
    seconds: float
    #: Samples of extra delay a sample.
    rate: float = 0.0
    lag_variance: float = 0.0
    covariance: float = 0.0
    rate_variance: float = _EXPECTED**2
    #: The slide that built up while the taps were left alone.
    owed: float = 0.0

    def coast(self) -> None:
        """Pass an interval that teaches nothing. A rate that may be zero is not acted on."""
        if self.lag_variance < self.interval:  # past that, the path is as good as lost
            self._predict()
        if self.rate**2 > 9 * self.rate_variance:
            self.owed += self.rate * self.interval

    def repay(self, most: float) -> float:
        """Pass an interval in catching up. Returns how far to slide the taps."""
        self.coast()
        shift = min(max(self.owed, -most), most)
        self.owed -= shift
        return shift

    def follow(self, evidence: float, weight: float) -> float:
        """How far to slide the taps, given a measured lag of `evidence / weight` samples."""
        self._predict()
        evidence, weight = _DISCOUNT * evidence, _DISCOUNT * weight
        kept = 1 / (1 + self.lag_variance * weight)
        self.rate_variance = max(self.rate_variance - kept * weight * self.covariance**2, 0.0)
        self.lag_variance *= kept
        self.covariance *= kept
        self.rate = min(max(self.rate + self.covariance * evidence, -_MOST), _MOST)
        return self.rate * self.interval + min(max(self.lag_variance * evidence, -1), 1)

    def _predict(self) -> None:
        gained = self.interval * self.rate_variance
        self.lag_variance += self.interval * (2 * self.covariance + gained) + _JITTER * self.seconds
        self.covariance += gained
        self.rate_variance += _WANDER**2 * self.seconds
