"""Plots of filters, made from their settings."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from unsmear.analysis.responses import Response, decibels
from unsmear.nodes.core.stream import Stream
from unsmear.nodes.core.values import Context, to_array
from unsmear.nodes.dynamics.gain import GainSettings
from unsmear.nodes.dynamics.loudness import LoudnessEngine, LoudnessSettings
from unsmear.nodes.filters.peq import PeqSettings, groups_of
from unsmear.web import plots
from unsmear.web.plots import Plot

#: Their taps do not run at the rate of their input.
_RESAMPLERS = ("interpolate", "resample")
PLANE_SIZE = 128
PLANE_SHOWN_DB = 80


class Filter(NamedTuple):
    name: str
    #: As `describe` and `get` give them.
    node: Mapping[str, Any]
    settings: Mapping[str, Any]

    def taps(self, key: str = "taps") -> np.ndarray | None:
        value = self.settings.get(key)
        return to_array(value) if isinstance(value, list | np.ndarray) and len(value) else None

    def response(self, channel: int) -> Response | None:
        """On one channel, at the rate of the input. None if it is no linear filter."""
        kind, settings, stream = self.node["type"], self.settings, self.node["input"]
        if stream is None or kind in ("fir2d", *_RESAMPLERS):
            return None
        if kind == "peq":
            values = {key: settings[key] for key in ("filters", "preamp_db")}
            peq = PeqSettings.from_values(values, Context(stream["rate"]))
            speakers = {"speakers": stream["speakers"]}
            groups = groups_of(peq, Stream(stream["rate"], stream["channels"], carried=speakers))
            own = next((each for each in groups if channel in each.columns), groups[0])
            return Response(own.sections.b, own.sections.a)
        if kind == "gain":
            values = {key: settings[key] for key in ("gain", "gain_db", "mute")}
            gain = GainSettings.from_values(values, Context())
            return Response.of_taps(np.where(gain.mute, 0, gain.unmuted)[None], channel)
        if kind == "loudness":
            values = {key: settings[key] for key in LoudnessSettings.model_fields}
            loudness = LoudnessSettings.from_values(values, Context())
            sections = LoudnessEngine.sections_of(loudness, stream["rate"])
            return Response(sections.b, sections.a)
        if (taps := self.taps()) is not None:
            return Response.of_taps(taps, channel)
        if (sos := self.taps("sos")) is not None:
            return Response(*np.hsplit(np.atleast_2d(sos), 2))
        if (b := self.taps("b")) is not None:
            return Response(b[None], np.ones((1, 1)) if (a := self.taps("a")) is None else a[None])
        if (g := self.taps("g")) is not None and (h := self.taps("h")) is not None:
            # The mean over the phases, which leaves out the aliases.
            return Response.of_taps(np.convolve(g, h) / settings["factor"])
        return None


def filter_plots(
    own: Filter, chain: list[Filter], preview: Filter | None, channel: int, logarithmic: bool
) -> Iterator[Plot]:
    """`chain` has the nodes in series with `own`. `preview` is `own` as a design would make it."""
    if own.node["type"] == "fir2d":
        yield from _plane_plots("", own)
        yield from _plane_plots(", predicted", preview) if preview else ()
        return
    if plot := _responses(own, chain, preview, channel, logarithmic):
        yield plot
    if response := own.response(channel):
        yield from _phase_plots(response, own.node["input"]["rate"], logarithmic)
    series = _tap_series(own, channel, "")
    if series:
        series |= _tap_series(preview, channel, "predicted ") if preview else {}
        yield plots.lines("Taps", "tap", "value", series)


def _responses(
    own: Filter, chain: list[Filter], preview: Filter | None, channel: int, logarithmic: bool
) -> Plot | None:
    responses, labels = {}, {}
    for each in chain:
        if response := each.response(channel):
            role = {"channel": "channel", "gain": "gain"}.get(each.node["type"], "equalizer")
            is_bypassed = each.settings.get("bypass")
            responses[each.name] = Response.of_taps(np.ones(1)) if is_bypassed else response
            labels[each.name] = f"{role} ({each.name}{', bypassed' if is_bypassed else ''})"
    if not responses:
        return None
    predicted = preview and preview.response(channel)
    every = [*responses.values(), *([predicted] if predicted else [])]
    has_poles = any(each.a.size > 1 for each in every)
    longest = max(each.b.shape[1] for each in every)
    size = 2 ** max(15 if has_poles else 13 if logarithmic else 10, longest.bit_length())
    gains = {name: response.gain_db(size) for name, response in responses.items()}
    shown = {labels[name]: gain for name, gain in gains.items()}
    if len(gains) > 1:
        shown["combined"] = np.sum(list(gains.values()), axis=0)
    if predicted:
        shown[f"predicted ({own.name})"] = new = predicted.gain_db(size)
        if others := [gain for name, gain in gains.items() if name != own.name]:
            shown["predicted combined"] = new + np.sum(others, axis=0)
    two_sided = any(each.is_complex for each in every)
    rate = (own.node["input"] or own.node["output"])["rate"]
    series = {
        label: plots.over_frequency(10 ** (gain.clip(max=600) / 10), rate, two_sided, logarithmic)
        for label, gain in shown.items()
    }
    logarithmic = logarithmic and not two_sided
    return plots.lines("Response", "Hz", "dB", series, logarithmic=logarithmic, span=100)


def _phase_plots(response: Response, rate: float, logarithmic: bool) -> Iterator[Plot]:
    if response.b.size == 1:
        return
    size = 2 ** max(14 if logarithmic else 10, response.b.shape[1].bit_length())
    phase, delay = response.phase_and_delay(size)
    logarithmic = logarithmic and not response.is_complex
    least = -size // 2 if response.is_complex else max(1, size / 4800) if logarithmic else 0
    spacing: Any = np.geomspace if logarithmic else np.linspace
    bins = np.unique(spacing(least, size // 2 - 1, plots.POINTS).astype(int))
    # Less the peak's delay, or a long filter's phase would be a blur.
    lag = int(abs(response.b[0]).argmax()) if response.a.size == 1 else 0
    turned = np.angle(np.exp(1j * (phase[bins] + 2 * np.pi * lag * bins / size)), deg=True)
    hertz, label = bins * rate / size, f"less a delay of {lag:,}" if lag else "phase"
    yield plots.lines("Phase", "Hz", "degrees", {label: (hertz, turned)}, logarithmic=logarithmic)
    unit, scale = ("ms", 1e3 / rate) if 1e3 <= rate <= 1e6 else ("samples", 1)
    series = {"group delay": (hertz, (delay[bins] * scale).round(6))}
    yield plots.lines("Group delay", "Hz", unit, series, logarithmic=logarithmic)


def _tap_series(own: Filter, channel: int, prefix: str) -> dict[str, tuple[Any, Any]]:
    series = {}
    for key in ("taps", "feedback_taps", "g", "h"):
        if (taps := own.taps(key)) is not None:
            (column,), label = Response.of_taps(taps, channel).b, prefix + key.replace("_", " ")
            if np.iscomplexobj(column):
                series[f"{label}, real"] = plots.outline(column.real)
                series[f"{label}, imaginary"] = plots.outline(column.imag)
            else:
                series[label] = plots.outline(column)
    return series


def _plane_plots(suffix: str, own: Filter) -> Iterator[Plot]:
    taps = own.taps()
    assert taps is not None
    taps = taps.reshape(len(taps), -1)
    shape = [max(PLANE_SIZE, 2 ** (length - 1).bit_length()) for length in taps.shape]
    gain = decibels(np.fft.fftshift(np.fft.fft2(taps, shape)))
    limits = gain.max() - PLANE_SHOWN_DB, gain.max()
    axes = "cycles a channel", "cycles a sample"
    yield plots.heat(f"Response in dB{suffix}", *axes, gain, [-0.5, 0.5, -0.5, 0.5], limits)
    yield plots.signed_heat(f"Taps{suffix}", "channel", "sample", taps, np.abs(taps).max() or 1)
