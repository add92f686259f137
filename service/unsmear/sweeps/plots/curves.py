"""Which setting goes along a plot's x axis, which places make a curve, and what each is called."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from unsmear.sweeps.results import Axis, Point, Pooled, Sweep

MAX_LABEL = 60
#: Past this many places, only the two ends of each curve are shown one by one.
MAX_CLOSE_UPS = 12
_RATIOS = {"ebn0_db": "Eb/N₀", "snr_db": "SNR"}
_UNITS = {"doppler": "Hz", "frequency": "Hz", "carrier_offset": "Hz", "delay": "samples"}
_UNITS |= {"length": "taps", "feedback": "taps", "training": "symbols"}


@dataclass(frozen=True)
class Curve:
    label: str
    #: Its place among the curves, which gives it the same colour in every figure.
    index: int
    #: In rising order of x, where x is a number.
    places: tuple[Pooled, ...]


def point_of(place: Pooled) -> Point:
    return place.results[0].point


def is_numeric(axis: Axis) -> bool:
    return not axis.alternatives and all(type(value) in (int, float) for value in axis.values)


def is_ratio(axis: Axis) -> bool:
    """Whether it is a signal-to-noise ratio in dB."""
    return is_numeric(axis) and _setting(axis) in _RATIOS


def x_axis(sweep: Sweep) -> Axis | None:
    """Of the axes that vary: a ratio of signal to noise, else the last numeric, else the last."""
    return max(
        reversed(sweep.axes),
        key=lambda axis: (len(axis.values) > 1, is_ratio(axis), is_numeric(axis)),
        default=None,
    )


def curves_along(sweep: Sweep, places: Sequence[Pooled], x: Axis | None) -> list[Curve]:
    """A curve for each combination of the other axes. Without `x`, each place is one."""
    others = [axis for axis in sweep.axes if axis is not x and len(axis.values) > 1]
    groups: dict[tuple[Any, ...], list[Pooled]] = {}
    for place in places:
        groups.setdefault(tuple(place.values[axis.key] for axis in others), []).append(place)
    curves: list[Curve] = []
    for values, members in groups.items():
        if x and is_numeric(x):
            members.sort(key=lambda place: place.values[x.key])
        label = ", ".join(map(_value_text, others, values)) or "measured"
        curves.append(Curve(label, len(curves), tuple(members)))
    return curves


def close_ups(sweep: Sweep, places: Sequence[Pooled]) -> tuple[list[Curve], str]:
    """The places to show one by one, and what they share: all, or those with the least noise."""
    x = x_axis(sweep)
    if x is None or not is_ratio(x):
        if x and is_numeric(x) and len(places) > MAX_CLOSE_UPS:
            ends = min(x.values), max(x.values)
            places = [place for place in places if place.values[x.key] in ends] or places
        return curves_along(sweep, places, None), ""
    best = max(place.values[x.key] for place in places)
    curves = [
        Curve(curve.label, curve.index, curve.places[-1:])
        for curve in curves_along(sweep, places, x)
        if curve.places[-1].values[x.key] == best
    ]
    return curves, f" at {_value_text(x, best)}"


def axis_title(axis: Axis) -> str:
    setting = _setting(axis)
    if is_ratio(axis):
        return f"{_RATIOS[setting]} (dB)"
    unit = "dB" if setting.endswith("_db") else _UNITS.get(setting)
    return shortened(axis.key) + (f" ({unit})" if unit and is_numeric(axis) else "")


def shortened(value: Any, limit: int = MAX_LABEL) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else " ".join(str(value).split())
    return text if len(text) <= limit else f"{text[: limit // 2]}…{text[1 - limit // 2 :]}"


def _value_text(axis: Axis, value: Any) -> str:
    if axis.alternatives:
        return shortened(value)
    if _setting(axis) == "modulation":
        return shortened(value).upper()
    if is_ratio(axis):
        return f"{_RATIOS[_setting(axis)]} = {value:g} dB"
    return f"{shortened(axis.key)} = {shortened(value)}"


def _setting(axis: Axis) -> str:
    return axis.key.rpartition(".")[2]
