"""Plots of the samples that go into a node and come out of it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from unsmear.analysis.eye_diagram import edge_of, eye_lines, instants
from unsmear.design.modulations import points
from unsmear.web import plots
from unsmear.web.plots import Plot

WAVEFORM_SAMPLES = 256
SEGMENT, FINE_SEGMENT = 512, 4096
DOTS = 800
EYE_LINES = 80
#: With more channels than this, a signal is a picture.
MOST_LINES = 8


class Signal(NamedTuple):
    #: `(samples, channels)`, the first of them at `start` seconds.
    samples: np.ndarray
    start: float
    #: As `describe` gives it.
    stream: Mapping[str, Any]

    @property
    def is_radio(self) -> bool:
        """Symbols or complex baseband."""
        return bool(self.stream["modulation"]) or np.iscomplexobj(self.samples)

    def column(self, channel: int) -> np.ndarray:
        x = self.samples[:, min(channel, self.samples.shape[1] - 1)]
        return np.where(np.isfinite(x), x, 0).astype(np.result_type(x, float))


def signal_plots(
    signals: Mapping[str, Signal], channel: int, logarithmic: bool, is_plane: bool
) -> Iterator[Plot]:
    """`signals` has `before` and `after`, or one of them."""
    if is_plane or any(each.samples.shape[1] > MOST_LINES for each in signals.values()):
        yield from _pictures(signals)
    yield _spectrum(signals, channel, logarithmic)
    for side, signal in signals.items():
        if signal.is_radio:
            yield _constellation(side, signal, channel)
    for side, signal in signals.items():
        if signal.stream["symbol_rate"]:
            yield _eye(side, signal, channel)
    yield _waveform(signals, channel)


def spectrum_of(x: np.ndarray, segment: int) -> np.ndarray:
    """Welch's estimate with Hann windows that overlap by half. White noise shows its power."""
    segment = min(segment, len(x))
    window = np.hanning(segment + 2)[1:-1]
    frames = np.lib.stride_tricks.sliding_window_view(x, segment)[:: max(1, segment // 2)]
    return np.mean(np.abs(np.fft.fft(frames * window)) ** 2, axis=0) / np.sum(window**2)


def _spectrum(signals: Mapping[str, Signal], channel: int, logarithmic: bool) -> Plot:
    two_sided = any(np.iscomplexobj(each.samples) for each in signals.values())
    logarithmic, series = logarithmic and not two_sided, {}
    for side, signal in signals.items():
        rate, x = signal.stream["rate"], signal.column(channel)
        if len(x) >= 4:
            density = spectrum_of(x, FINE_SEGMENT if logarithmic else SEGMENT) / rate
            density *= 1 if two_sided else 2
            series[side] = plots.over_frequency(density, rate, two_sided, logarithmic)
    return plots.lines("Spectrum", "Hz", "dB/Hz", series, logarithmic=logarithmic, span=140)


def _waveform(signals: Mapping[str, Signal], channel: int) -> Plot:
    ends = [each.start + len(each.samples) / each.stream["rate"] for each in signals.values()]
    span = WAVEFORM_SAMPLES / min(each.stream["rate"] for each in signals.values())
    unit, scale = next(
        ((unit, scale) for unit, scale in (("s", 1), ("ms", 1e3)) if span * scale >= 1), ("µs", 1e6)
    )
    series = {}
    for side, signal in signals.items():
        rate = signal.stream["rate"]
        times = signal.start - min(ends) + np.arange(len(signal.samples)) / rate
        shown = (times >= -span) & (times <= 0)
        kept, values = plots.outline(signal.column(channel).real[shown])
        series[side] = scale * times[shown][kept], values
    is_complex = any(np.iscomplexobj(each.samples) for each in signals.values())
    return plots.lines("Waveform", unit, "in phase" if is_complex else "amplitude", series)


def _spacing(stream: Mapping[str, Any]) -> float:
    return max(1, stream["rate"] / (stream["symbol_rate"] or stream["rate"]))


def _constellation(side: str, signal: Signal, channel: int) -> Plot:
    x, modulation = signal.column(channel), signal.stream["modulation"]
    symbols = x[instants(x, _spacing(signal.stream)).astype(int)][-DOTS:]
    ideal = points(modulation) if modulation else np.zeros(0)
    return {
        "kind": "points",
        "title": f"Constellation {side}",
        "side": side,
        "x": "in phase",
        "y": "quadrature",
        "edge": edge_of(np.r_[symbols.real, symbols.imag], ideal),
        "points": plots.numbers([symbols.real, symbols.imag]),
        "ideal": plots.numbers([ideal.real, ideal.imag]),
    }


def _eye(side: str, signal: Signal, channel: int) -> Plot:
    times, rows = eye_lines(signal.column(channel), _spacing(signal.stream), EYE_LINES)
    return {
        "kind": "traces",
        "title": f"Eye {side}",
        "side": side,
        "x": "symbols",
        "y": "in phase",
        "edge": edge_of(rows, np.zeros(0)),
        "times": times.tolist(),
        "traces": plots.numbers(rows),
    }


def _pictures(signals: Mapping[str, Signal]) -> Iterator[Plot]:
    """On one scale, so that what a filter takes out is seen to go."""
    pictures = {
        side: signal.samples[-plots.HEAT_CELLS :, :: signal.stream["planes"]].real
        for side, signal in signals.items()
    }
    edge = max(edge_of(each, np.zeros(0)) for each in pictures.values())
    for side, picture in pictures.items():
        yield plots.signed_heat(f"Samples {side}", "channel", "sample", picture, edge)
