"""Plots as the page takes them: plain numbers, few enough to draw several times a second."""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from unsmear.nodes.core.values import to_json

POINTS = 512
HEAT_CELLS = 160

#: `kind`, `title` and the labels `x` and `y`; the rest depends on the kind.
Plot = dict[str, Any]


def numbers(values: Any) -> Any:
    """To five digits of the largest, since text is most of what a plot costs."""
    values = np.asarray(values, float)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    digits = 4 - math.floor(math.log10(largest)) if largest else 0
    return to_json(values.round(digits) if abs(digits) < 20 else values)


def lines(
    title: str, x: str, y: str, series: Mapping[str, tuple[Any, Any]], **options: Any
) -> Plot:
    """`series` has the x and y values of each line, by its label."""
    drawn = [
        {"label": label, "x": np.asarray(xs, float).tolist(), "y": numbers(ys)}
        for label, (xs, ys) in series.items()
    ]
    return {"kind": "lines", "title": title, "x": x, "y": y, "series": drawn, **options}


def heat(
    title: str, x: str, y: str, values: np.ndarray, extent: list[float], limits: tuple[float, float]
) -> Plot:
    """`extent` is left, right, top and bottom. `limits` are the values at the palette's ends."""
    cells = values[:: -(-len(values) // HEAT_CELLS), :: -(-values.shape[1] // HEAT_CELLS)]
    low, high = limits
    shades = np.clip(np.nan_to_num((cells - low) / (high - low or 1)), 0, 1)
    return {
        "kind": "heat",
        "title": title,
        "x": x,
        "y": y,
        "extent": extent,
        "shape": cells.shape,
        "limits": numbers(limits),
        "shades": base64.b64encode((255 * shades).round().astype(np.uint8).tobytes()).decode(),
    }


def signed_heat(title: str, x: str, y: str, values: np.ndarray, edge: float) -> Plot:
    rows, columns = values.shape
    return heat(title, x, y, values.real, [0.5, columns + 0.5, -0.5, rows - 0.5], (-edge, edge))


def outline(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices and values that keep every stretch's lowest and highest, so no peak is lost."""
    if len(y) <= 2 * POINTS:
        return np.arange(len(y)), y
    width = -(-len(y) // POINTS)
    rows = np.pad(y, (0, -len(y) % width), "edge").reshape(-1, width)
    starts = np.arange(len(rows)) * width
    kept = np.unique(np.r_[0, starts + rows.argmin(1), starts + rows.argmax(1), len(y) - 1])
    return (kept := kept[kept < len(y)]), y[kept]


def over_frequency(
    power: np.ndarray, rate: float, two_sided: bool, logarithmic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Hz and dB, from power in the order of an FFT. Bins that share a point are averaged."""
    size = len(power)
    if two_sided:
        hz, power = np.fft.fftshift(np.fft.fftfreq(size, 1 / rate)), np.fft.fftshift(power)
    else:
        hz, power = np.fft.rfftfreq(size, 1 / rate), power[: size // 2 + 1]
    if logarithmic and not two_sided:
        # Down to 10 Hz in sound.
        edges = np.geomspace(max(1, size / 4800), len(hz), POINTS, endpoint=False)
    else:
        edges = np.linspace(0, len(hz), POINTS, endpoint=False)
    starts = np.unique(edges.astype(int))
    counts = np.diff(starts, append=len(hz))
    hz, power = (np.add.reduceat(each, starts) / counts for each in (hz, power))
    return hz, 10 * np.log10(np.maximum(power, 1e-30))
