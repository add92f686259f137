"""`unsmear design spiking`."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from unsmear.design.one_dimensional.spiking import spiking
from unsmear.designers.base import arguments_of
from unsmear.designers.drawing import draw_taps
from unsmear.designers.recording import Columns
from unsmear.designers.table_hints import TableHints
from unsmear.nodes.core.settings import fixed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_DRAWN, _SECTION_FROM = 500, 8


class _Traces(TableHints):
    trace_columns: Columns | None = fixed(None, "the traces to use: names, or numbers from 1")


@arguments_of(spiking)
class Spiking(_Traces):
    """Spiking or predictive deconvolution, from a trace's own autocorrelation.

    The prediction-error filter: minimises the sum of |x[n] - (a * x)[n - gap]|^2.
    """

    positional: ClassVar[tuple[str, ...]] = ("trace",)

    def remarks(self, design: Any) -> list[str]:
        x = self.trace[slice(*self.window or (None,))]
        remarks = []
        if len(x) > 100 and not self.remove_mean and np.any(abs(x.mean(0)) > x.std(0)):
            remarks.append("A trace's offset is larger than its signal; give --remove-mean.")
        if x.size < 8 * self.length or (self.per_trace and len(x) < 8 * self.length):
            remarks.append(
                "The window is under eight times the length, so the filter fits the "
                "reflections as well as the wavelet."
            )
        return remarks

    def draw(self, design: Any, figure: "Figure") -> None:
        from scipy.signal import fftconvolve, welch

        rate, x = self.rate or 1, self.trace.reshape(len(self.trace), -1)[:, :_MAX_DRAWN].real
        x = x - x.mean(axis=0) * self.remove_mean
        taps = design.taps.reshape(len(design.taps), -1)[:, :_MAX_DRAWN].real
        panels, unit = figure.subplot_mosaic("ba;st"), "s" if self.rate else "sample"
        for key, title, y in (("b", "before", x), ("a", "after", fftconvolve(x, taps, axes=0))):
            y = y[: len(x)]
            if y.shape[1] >= _SECTION_FROM:
                top, extent = np.percentile(abs(y), 99), (1, y.shape[1], len(y) / rate, 0)
                panels[key].imshow(y, "gray", aspect="auto", vmin=-top, vmax=top, extent=extent)
                panels[key].set(title=title.title(), xlabel="trace", ylabel=unit)
            else:
                first = max(0, int(abs(x[:, 0]).argmax()) - 150)
                times = np.arange(first, min(first + 500, len(y)))
                panels[key].plot(times / rate, y[times, 0], linewidth=0.8)
                panels[key].set(title=f"{title.title()}, around the peak", xlabel=unit)
            at, power = welch(y, rate, nperseg=min(len(y), 256), axis=0)
            panels["s"].plot(at, 10 * np.log10(power.mean(1) + 1e-300), label=title)
        panels["s"].set(title="Mean spectrum", xlabel="Hz" if self.rate else "cycles a sample")
        panels["s"].set_ylabel("dB")
        panels["s"].grid(alpha=0.3)
        panels["s"].legend()
        draw_taps(panels["t"], design.taps, "Prediction-error filter")
