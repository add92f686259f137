"""A signal's level: meters for its channels, and its spectrum over time."""

import time
from collections import deque
from typing import Any

import numpy as np

from unsmear.analysis.responses import decibels
from unsmear.web import plots
from unsmear.web.plots import Plot
from unsmear.web.signal_plots import SEGMENT, Signal, spectrum_of

MAX_METERS = 64
ROWS, COLUMNS, SHOWN_DB = 60, 128, 80


def meters(signal: Signal, peaks: Any, overs: Any) -> list[dict[str, Any]]:
    """`peaks` and `overs` are of the whole stream, where `signal` is only its latest part."""
    size = np.nan_to_num(np.abs(signal.samples).astype(float))
    peaks, rms = np.maximum(size.max(axis=0), peaks), np.sqrt(np.mean(size**2, axis=0))
    # Symbols and baseband have no loudspeakers, and no full scale to pass.
    names = [] if signal.is_radio else signal.stream["speakers"] or []
    return [
        {
            "name": f"{index + 1} {''.join(names[index : index + 1])}".strip(),
            "peak_db": round(float(decibels(peaks[index])), 1),
            "rms_db": round(float(decibels(rms[index])), 1),
            "overs": None if signal.is_radio else int(np.broadcast_to(overs, len(rms))[index]),
        }
        for index in range(min(len(rms), MAX_METERS))
    ]


class Waterfall:
    def __init__(self) -> None:
        self._rows: deque[tuple[float, np.ndarray]] = deque(maxlen=ROWS)
        self._last: Signal | None = None

    def plot(self, signal: Signal, channel: int) -> Plot:
        x, rate, now = signal.column(channel), signal.stream["rate"], time.monotonic()
        two_sided = np.iscomplexobj(x)
        if signal is not self._last:
            power = spectrum_of(np.pad(x, (0, max(0, SEGMENT - len(x)))), SEGMENT) / rate
            power = np.fft.fftshift(power) if two_sided else 2 * power[: SEGMENT // 2]
            self._rows.appendleft((now, decibels(power.reshape(COLUMNS, -1).mean(axis=1)) / 2))
            self._last = signal
        rows = np.array([row for _, row in self._rows])
        top = 10 * np.ceil(rows.max() / 10)
        age = (now - self._rows[-1][0]) * ROWS / max(len(rows) - 1, 1) if len(rows) > 1 else 15
        rows = np.pad(rows, ((0, ROWS - len(rows)), (0, 0)), constant_values=top - SHOWN_DB)
        extent = [-rate / 2 * two_sided, rate / 2, -round(age), 0]
        return plots.heat("Waterfall", "Hz", "s", rows[::-1], extent, (top - SHOWN_DB, top))
