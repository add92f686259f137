"""`unsmear design lowpass`, `highpass`, `bandpass` and `bandstop`."""

from typing import TYPE_CHECKING, Any

from unsmear.design.one_dimensional import band_filters
from unsmear.design.result import Design
from unsmear.designers.base import Designer, arguments_of
from unsmear.designers.drawing import draw_responses, draw_taps

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _BandFilter(Designer):
    def make(self) -> Design:
        return type(self).function(rate=self.rate, **self.arguments())

    def draw(self, design: Any, figure: "Figure") -> None:
        above, below = figure.subplots(2)
        draw_responses(above, {"filter": design.taps}, self.rate)
        draw_taps(below, design.taps, f"Taps (delay {design.delay:,g})")


@arguments_of(band_filters.lowpass)
class Lowpass(_BandFilter):
    """A linear-phase low-pass filter. Minimises |gain - 1 or 0|^2 outside the transition."""


@arguments_of(band_filters.highpass)
class Highpass(_BandFilter):
    """A linear-phase high-pass filter. Minimises |gain - 1 or 0|^2 outside the transition."""


@arguments_of(band_filters.bandpass)
class Bandpass(_BandFilter):
    """A linear-phase band-pass filter. Minimises |gain - 1 or 0|^2 outside the transitions."""


@arguments_of(band_filters.bandstop)
class Bandstop(_BandFilter):
    """A linear-phase band-stop filter. Minimises |gain - 1 or 0|^2 outside the transitions."""
