"""Learning curves, averaged over seeds."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from unsmear.nodes.radio.symbol_format import symbol_format
from unsmear.sweeps.plots.curves import Curve, point_of
from unsmear.sweeps.plots.style import Legend, add_legend, look, published
from unsmear.sweeps.results import Result
from unsmear.sweeps.theory import floor_db

_BINS = 100


def mean_curve(results: Sequence[Result]) -> tuple[np.ndarray, np.ndarray]:
    """The mean power over seeds, in dB, in bins that widen with time.

    Seeds end at different times, so their own bins differ. Each counts for as long as it ran.
    """
    runs = []
    for result in results:
        known = np.isfinite(result.curve_db) & (result.curve_position > 0)
        if known.any():
            runs.append((result.curve_position[known], 10 ** (result.curve_db[known] / 10)))
    if not runs:
        return np.zeros(0), np.zeros(0)
    positions, powers = map(np.concatenate, zip(*runs, strict=True))
    # A value stands for the symbols since the one before it.
    weights = np.concatenate([np.diff(each, prepend=0) for each, _ in runs])
    edges = np.geomspace(positions.min(), positions.max() + 1, _BINS)
    bins = np.searchsorted(edges, positions, side="right")
    total = np.bincount(bins, weights)
    position, power = (
        np.bincount(bins, weights * values)[total > 0] / total[total > 0]
        for values in (positions, powers)
    )
    return position, 10 * np.log10(np.maximum(power, 1e-30))


def draw_learning(stem: Path, curves: Sequence[Curve], where: str) -> None:
    with published(stem, 6.4, 4.4) as figure:
        axes = figure.subplots()
        legend: Legend = []
        floors: dict[float, list[str]] = {}
        trainings: dict[int, list[str]] = {}
        for order, curve in enumerate(curves):
            (place,), style = curve.places, look(curve.index)
            marks = (0.1 * order / len(curves), 0.1)  # staggered, for curves that coincide
            (line,) = axes.plot(*mean_curve(place.results), markevery=marks, **style)
            legend.append((line, curve.label))
            point = point_of(place)
            trainings.setdefault(symbol_format(point.nodes[point.score].input).training, []).append(
                curve.label
            )
            if (floor := floor_db(point)) is not None:
                floors.setdefault(round(floor, 2), []).append(style["color"])
        for floor, colours in floors.items():
            colour = colours[0] if len(colours) == 1 else "black"
            handle = axes.axhline(floor, color=colour, linestyle="--", lw=1, zorder=1.8)
            if len(floors) <= 3:
                legend.append(
                    (handle, f"MMSE floor, {floor:.1f} dB".replace("-", "\N{MINUS SIGN}"))
                )
        if len(floors) > 3:
            legend.append((Line2D([], [], color="0.3", linestyle="--", lw=1), "MMSE floor"))
        if len(ends := trainings.keys() - {0}) == 1:
            handle = axes.axvline(min(ends), color="0.4", linestyle=":", lw=1)
            trained = trainings[min(ends)]
            whose = f" ({trained[0]})" if len(trained) == 1 < len(curves) else ""
            legend.append((handle, f"end of training{whose}"))
        axes.set(xscale="log", xlabel="time (symbols)", ylabel="mean squared error (dB)")
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        counts = sorted({len(curve.places[0].results) for curve in curves})
        seeds = f"{counts[0]} to {counts[-1]}" if counts[1:] else counts[0]
        axes.set_title(f"Learning{where}" + (f", mean of {seeds} seeds" if seeds != 1 else ""))
        add_legend(figure, legend)
