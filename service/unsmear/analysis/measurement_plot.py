"""The picture of a measurement."""

from pathlib import Path
from typing import Any

import numpy as np

from unsmear.analysis.figures import figure_in
from unsmear.analysis.measurement import Measurement
from unsmear.analysis.responses import decibels

_EARLY_MS = 30
_POINTS = 600


def draw_measurement(measurement: Measurement, path: Path) -> None:
    sweep = measurement.sweep
    hz = np.geomspace(sweep.low, sweep.high, _POINTS)
    ms = 1000 * np.arange(sweep.length) / sweep.rate
    pieces = np.arange(0, sweep.length, max(1, sweep.length // _POINTS))
    with figure_in(path, 11, 8) as figure:
        panels = figure.subplot_mosaic("ed;rr", height_ratios=[2, 3])
        for index, response in enumerate(measurement.responses):
            taps = measurement.taps[:, index]
            style: dict[str, Any] = {"color": f"C{index}", "linewidth": 1}
            early = ms <= ms[abs(taps).argmax()] + _EARLY_MS
            panels["e"].plot(ms[early], taps[early], **style)
            envelope = np.maximum.reduceat(abs(taps), pieces) / abs(measurement.taps).max()
            panels["d"].plot(ms[pieces], np.maximum(decibels(envelope), -120), **style)
            level = measurement.smoothed(abs(np.fft.rfft(taps)) ** 2, hz, 1 / 12)
            name = f"channel {measurement.outputs[index]}"
            panels["r"].plot(hz, level, label=f"{name}, SNR {response.snr_db:.0f} dB", **style)
            noise = measurement.smoothed(response.noise, hz, 1 / 3)
            panels["r"].plot(hz, noise, ":", label="its noise", **style)
        latency = measurement.figures()["latency_ms"]
        panels["e"].set(title=f"Impulse response (latency {latency:.1f} ms)", xlabel="ms")
        panels["d"].set(title="Decay", xlabel="ms", ylabel="dB from the peak")
        top = max(np.max(line.get_ydata()) for line in panels["r"].lines) + 5
        panels["r"].set(title="Response, by twelfth octaves", xlabel="Hz", ylabel="gain (dB)")
        panels["r"].set(xscale="log", xlim=hz[[0, -1]], ylim=(top - 80, top))
        panels["r"].grid(which="both")
        panels["r"].legend()
