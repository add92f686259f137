"""Error rates and mean squared error against the swept setting."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

from unsmear.sweeps.plots import curves as naming
from unsmear.sweeps.plots.curves import Curve, is_numeric, is_ratio, point_of
from unsmear.sweeps.plots.style import Legend, add_legend, look, powers_of_ten, published
from unsmear.sweeps.results import Axis, Rate, Sweep
from unsmear.sweeps.theory import Theory, floor_db, theory_of

_NAMES = {"ber": "bit error rate", "ser": "symbol error rate"}
_THEORY_LINES = ("--", ":", (0, (5, 1.5, 1, 1.5, 1, 1.5)))
_BOUND: dict[str, Any] = {"marker": "v", "markerfacecolor": "white", "linestyle": "none"}
_MAX_TICKS = 30


def draw_rates(stem: Path, curves: Sequence[Curve], sweep: Sweep, kind: str) -> None:
    """`kind` is `ber` or `ser`."""
    x, percent = naming.x_axis(sweep), f"{100 * sweep.confidence:g}%"
    rates = [[getattr(place, kind) for place in curve.places] for curve in curves]
    every = [rate for each in rates for rate in each]
    with published(stem, 6.4, 4.4) as figure:
        axes = figure.subplots()
        axes.set_yscale("log")
        legend: Legend = [
            (_draw_curve(axes, _positions(curve, x), each, _look(curve, x)), curve.label)
            for curve, each in zip(curves, rates, strict=True)
        ]
        # The measurements set the range: theory falls without end.
        lowest = min(max(rate.low, rate.value / 10) or rate.high / 2 for rate in every)
        top = min(1, 10 ** np.ceil(np.log10(max(rate.high for rate in every))))
        axes.set_ylim(min(10 ** np.floor(np.log10(lowest)), top / 10), top)
        legend += _draw_theories(axes, curves, x, kind)
        if not all(rate.errors for rate in every):
            legend.append((Line2D([], [], color="0.3", **_BOUND), "no errors: upper bound"))
        powers_of_ten(axes.yaxis)
        axes.grid(axis="y", which="minor", alpha=0.1)
        axes.set_ylabel(_NAMES[kind])
        axes.set_title(f"{_NAMES[kind].capitalize()}, with {percent} confidence intervals")
        _label_x(axes, x)
        add_legend(figure, legend)


def draw_mse(stem: Path, curves: Sequence[Curve], sweep: Sweep) -> None:
    x, has_floor = naming.x_axis(sweep), False
    with published(stem, 6.4, 4.4) as figure:
        axes = figure.subplots()
        legend: Legend = []
        for curve in curves:
            positions, style = _positions(curve, x), _look(curve, x)
            measured = np.array([place.mse_db for place in curve.places], float)
            legend.append((axes.plot(positions, measured, **style)[0], curve.label))
            floors = np.array([floor_db(point_of(place)) for place in curve.places], float)
            if np.isfinite(floors).any():
                has_floor = True
                _draw_reference(axes, positions, floors, x, color=style["color"], linestyle="--")
        if has_floor:
            legend.append((Line2D([], [], color="0.3", linestyle="--", lw=1), "MMSE floor"))
        axes.set(title="Mean squared error of the scored symbols", ylabel="mean squared error (dB)")
        _label_x(axes, x)
        add_legend(figure, legend)


def _draw_curve(axes: Axes, x: np.ndarray, rates: list[Rate], style: dict[str, Any]) -> Line2D:
    value, low, high = np.array([(rate.value, rate.low, rate.high) for rate in rates]).T
    seen = value > 0
    (line,) = axes.plot(x, np.where(seen, value, np.nan), **style)
    bars = np.abs([value - low, high - value])[:, seen]
    if seen.any():
        axes.errorbar(x[seen], value[seen], bars, fmt="none", color=style["color"], lw=1, capsize=2)
    axes.plot(x[~seen], high[~seen], color=style["color"], **_BOUND)
    return line


def _draw_theories(axes: Axes, curves: Sequence[Curve], x: Axis | None, kind: str) -> Legend:
    """Each different curve once, in black, with a line style for each kind of channel."""
    styles: dict[str, Any] = {}
    drawn: dict[str, set[str]] = {}
    seen = set()
    for curve in curves:
        positions = _positions(curve, x)
        found = [theory_of(point_of(place)) for place in curve.places]
        for channel in dict.fromkeys(theory.channel for theory in found if theory):
            theories = [each if each and each.channel == channel else None for each in found]
            if (key := (*positions, *theories)) in seen:
                continue
            seen.add(key)
            along, values = _theory_along(positions, theories, x, kind)
            if np.nanmax(values) < axes.get_ylim()[0]:
                continue  # out of sight, so not in the legend either
            line = styles.setdefault(channel, _THEORY_LINES[len(styles) % len(_THEORY_LINES)])
            drawn.setdefault(channel, set()).update(each.modulation for each in theories if each)
            _draw_reference(axes, along, np.maximum(values, 1e-30), x, color="k", linestyle=line)
    legend: Legend = []
    for channel, modulations in drawn.items():
        name = f"{min(modulations).upper()} " if len(modulations) == 1 else ""
        handle = Line2D([], [], color="k", linestyle=styles[channel], lw=1)
        legend.append((handle, f"{name}theory, {channel}"))
    return legend


def _theory_along(
    positions: np.ndarray, theories: list[Theory | None], x: Axis | None, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """A smooth curve where x moves Eb/N0 decibel for decibel; otherwise a value at each place."""
    offsets = np.array([each.ebn0_db if each else np.nan for each in theories]) - positions
    if x and is_ratio(x) and len(positions) > 1 and np.ptp(offsets) < 1e-6:
        assert theories[0]
        dense = np.linspace(positions[0], positions[-1], 120)
        return dense, theories[0].rate(kind, dense + offsets[0])
    return positions, np.array([t.rate(kind, t.ebn0_db) if t else np.nan for t in theories])


def _draw_reference(
    axes: Axes, positions: np.ndarray, values: np.ndarray, x: Axis | None, **style: Any
) -> None:
    if x and is_numeric(x) and len(positions) > 1:
        axes.plot(positions, values, lw=1, zorder=1.8, **style)
    elif x and is_numeric(x):
        axes.plot(positions, values, marker="_", markersize=24, zorder=1.8, **style)
    else:
        axes.hlines(values, positions - 0.4, positions + 0.4, lw=1, zorder=1.8, **style)


def _look(curve: Curve, x: Axis | None) -> dict[str, Any]:
    """Nothing lies between two labels, so no line joins them."""
    return look(curve.index) | ({} if x and is_numeric(x) else {"linestyle": "none"})


def _positions(curve: Curve, x: Axis | None) -> np.ndarray:
    if x is None:
        return np.zeros(1)
    values = [place.values[x.key] for place in curve.places]
    return np.array(values if is_numeric(x) else list(map(x.values.index, values)), float)


def _label_x(axes: Axes, x: Axis | None) -> None:
    if x is None:
        axes.set(xticks=[], xlim=(-1, 1))
        return
    axes.set_xlabel(naming.axis_title(x))
    if not is_numeric(x):
        ticks = range(0, len(x.values), -(-len(x.values) // _MAX_TICKS))
        labels = [naming.shortened(x.values[tick], 24) for tick in ticks]
        is_crowded = len(labels) * max(map(len, labels)) > 55
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_crowded else {}
        axes.set_xticks(ticks, labels, **slant)
        axes.set_xlim(-0.6, len(x.values) - 0.4)
    elif _is_geometric(x):
        axes.set_xscale("log")
        if len(x.values) <= 8:
            axes.set_xticks(x.values)
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:.4g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif len(x.values) == 1:
        axes.set_xticks(x.values)
    else:
        is_whole = all(value == round(value) for value in x.values)
        axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 4, 5, 10], integer=is_whole))


def _is_geometric(x: Axis) -> bool:
    """Whether the values are spread more evenly on a logarithmic axis."""
    values = np.unique(np.array(x.values, float))
    if x.key.endswith("_db") or len(values) < 3 or not 0 < 8 * values[0] <= values[-1]:
        return False
    plain, logarithmic = np.diff(values), np.diff(np.log(values))
    return bool(logarithmic.std() / logarithmic.mean() < plain.std() / plain.mean())
