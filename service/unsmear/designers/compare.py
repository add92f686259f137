"""`design compare`."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from unsmear.design.one_dimensional.comparison import BEST, EXACT, ONE_SIDED, TWO_SIDED, compare
from unsmear.design.result import to_db
from unsmear.designers.base import arguments_of
from unsmear.designers.drawing import FEW_TAPS, draw_responses, draw_taps
from unsmear.designers.simple_inverses import OneResponse, draw_roots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The curve is a difference from 1, so below this it shows only rounding.
_CURVE_FLOOR = 1e-15


@arguments_of(compare)
class Compare(OneResponse):
    """Least squares, the series and the exact IIR inverse of one channel, side by side."""

    node_type: ClassVar[str | None] = None

    def remarks(self, design: Any) -> list[str]:
        zeros = design.census
        if design.minimum_phase:
            lag = f" after a pure delay of {design.pure_delay:,}" if design.pure_delay else ""
            verdict = f"The channel is minimum phase{lag}: its exact inverse is stable."
        else:
            verdict = (
                f"The channel is not minimum phase (zeros outside the unit circle: "
                f"{zeros.outside:,}, on or very near it: {zeros.on_circle:,}): "
                "its exact inverse is unstable."
            )
        return [*super().remarks(design), verdict]

    def draw(self, design: Any, figure: "Figure") -> None:
        from unsmear.design.convolution import convolve

        (errors, zeros), (result, responses) = figure.subplots(2, 2)
        _draw_errors(errors, design)
        verdict = "minimum phase" if design.minimum_phase else "not minimum phase"
        if exact := design.designs[EXACT]:
            draw_roots(zeros, exact.poles, "o", f"Zeros: {verdict}")
        else:
            draw_taps(zeros, self.response(), f"Channel: {verdict}")
        taps = design.designs[BEST].taps
        both = convolve(self.response(), taps)
        draw_taps(result, both, f"Channel, then least squares at delay {design.delay:,}")
        filters = {"channel": self.response(), "least squares": taps, "both": both}
        draw_responses(responses, filters, self.rate)


def _draw_errors(axes: "Axes", comparison: Any) -> None:
    curve = 10 * np.log10(np.maximum(comparison.error_by_delay, _CURVE_FLOOR))
    axes.plot(curve, ".-" if len(curve) <= FEW_TAPS else "-", linewidth=0.9, label="least squares")
    for name, marker in ((BEST, "o"), (ONE_SIDED, "^"), (TWO_SIDED, "s")):
        if design := comparison.designs[name]:
            level = to_db(design.error)
            label = f"{'best delay' if name == BEST else name}, {level:.1f} dB"
            # A series that has blown up sits at the top edge; its label has the figure.
            height = np.clip(level, to_db(_CURVE_FLOOR), 20)
            axes.plot(design.delay, height, marker, fillstyle="none", markersize=9, label=label)
    axes.set(title="Error against delay", xlabel="delay (samples)", ylabel="error (dB)")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
