"""Polyphase interpolator: the `interpolate` node."""

from unsmear.nodes.core.settings import fixed, live
from unsmear.nodes.rates.rate_change import (
    MAX_FACTOR,
    TAPS_DESCRIPTION,
    RateNode,
    RateSettings,
    UpsampledTaps,
)


class InterpolateSettings(RateSettings):
    factor: int = fixed(..., "output samples for each input sample", ge=1, le=MAX_FACTOR)
    taps: UpsampledTaps | None = live(None, f"the filter, at the output's rate; {TAPS_DESCRIPTION}")

    def factors(self, rate: float) -> tuple[int, int]:
        return self.factor, 1


class Interpolate(RateNode[InterpolateSettings]):
    """Polyphase interpolator: y[m] = sum over k of taps[m - k * factor] * x[k].

    Taps are used as given: those that add up to `factor` keep the level. The delay stated is the
    largest tap's, in input samples.

    >>> Interpolate(factor=2, taps=[0.5, 1, 0.5]).process([2, 4])
    array([1., 2., 3., 4.])
    """

    type_name = "interpolate"
    settings_class = InterpolateSettings
