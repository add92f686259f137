"""What the designers of 2-D filters share: their weights, their remarks and their plot."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from unsmear.design.two_dimensional.linear_phase import Fir2dDesign
from unsmear.designers.base import Designer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_W1, _W2 = "w1 / π (time, rows)", "w2 / π (channels)"
_PASS_COLOUR, _STOP_COLOUR = "black", "red"


class Designer2d(Designer):
    node_type: ClassVar[str | None] = "fir2d"

    def remarks(self, design: Fir2dDesign) -> list[str]:
        remarks = []
        if design.regularize and self.arguments().get("regularize") is None:
            remarks.append(
                f"The bands leave much of the plane free for this size, so the system was "
                f"regularised by {design.regularize:g} to hold down the gain between them."
            )
        line, end = np.linspace(0, 1, 257), np.ones(257)
        for axis, border in enumerate([(end, line), (line, end)]):
            if design.taps.shape[axis] % 2 == 0 and design.passband.contains(*border).any():
                remarks.append(
                    f"An even size has no gain at w{axis + 1} = 1, which the passband reaches; "
                    "an odd size may fit better."
                )
        return remarks

    def draw(self, design: Fir2dDesign, figure: "Figure") -> None:
        from matplotlib.colors import SymLogNorm

        (response, kernel), (linear, cuts) = figure.subplots(2, 2)
        count = 1024
        w = np.linspace(0, 1, count // 2 + 1)
        gain = np.abs(np.fft.rfft2(design.taps, (count, count))[: len(w)])
        level = 20 * np.log10(np.maximum(gain, 1e-16))
        top = level.max()
        stop = 20 * np.log10(max(design.stopband_gain or 1, 1e-16))
        floor = min(top - 60, stop - 40)

        square = {"origin": "lower", "extent": (0, 1, 0, 1), "aspect": "auto"}
        figure.colorbar(response.imshow(level.T, vmin=floor, **square), label="dB")
        figure.colorbar(linear.imshow(gain.T, vmin=0, cmap="YlGnBu_r", **square))
        for axes, title in ((response, "Response"), (linear, "Gain")):
            axes.set(title=title, xlabel=_W1, ylabel=_W2)
            _draw_edges(axes, design, w)

        most = np.abs(design.taps).max() or 1
        scale = SymLogNorm(most / 100, vmin=-most, vmax=most)
        image = kernel.imshow(design.taps, cmap="RdBu_r", norm=scale, aspect="auto")
        figure.colorbar(
            image, ticks=most * np.array([-1, -0.1, -0.01, 0, 0.01, 0.1, 1]), format="%.2g"
        )
        kernel.grid(False)
        kernel.locator_params(integer=True)
        rows, columns = design.taps.shape
        kernel.set(title=f"Kernel, {rows} x {columns}", xlabel="channel", ylabel="row")

        cuts.plot(w, level[:, 0], label="w2 = 0", linewidth=0.9)
        cuts.plot(w, level[0], "--", label="w1 = 0", linewidth=0.9)
        cuts.plot(w, level.diagonal(), label="w1 = w2", linewidth=0.9)
        cuts.set(title="Cuts", xlabel="w / π", ylabel="gain (dB)")
        cuts.set(xlim=(0, 1), ylim=(floor, top + 5))
        cuts.grid(alpha=0.3)
        cuts.legend()


def _draw_edges(axes: "Axes", design: Fir2dDesign, w: np.ndarray) -> None:
    bands = {
        "passband": (design.passband, _PASS_COLOUR),
        "stopband": (design.stopband, _STOP_COLOUR),
    }
    for name, (region, colour) in bands.items():
        if region is None:
            continue
        inside = region.contains(w[None, :], w[:, None])
        if 1 < inside.sum() < inside.size:
            axes.contour(w, w, inside, [0.5], colors=colour, linewidths=1)
            axes.plot([], [], color=colour, linewidth=1, label=f"{name} edge")
    axes.grid(False)
    if axes.lines:
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0,
            ncols=2,
            fontsize="small",
            frameon=False,
        )
