"""The greatest gain from a pipeline's sources to each `audio_sink`, and the guard on it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from unsmear.design.one_dimensional.biquads import responses
from unsmear.design.result import to_db
from unsmear.errors import InputError
from unsmear.nodes.core.settings import Settings
from unsmear.nodes.core.stream import Stream
from unsmear.pipeline.planning.plan import Plan, PlannedNode

NOTABLE_RISE_DB = 20
_SIZE = 2**17
#: In cycles a sample of the pipeline: bins of an FFT, ever further apart towards the treble.
_FREQUENCIES = np.unique(np.r_[0, np.geomspace(1, _SIZE // 2, 2500).round()]) / _SIZE
_MAX_VALUES = 2**24


def check_peak_gains(
    plan: Plan, after: Mapping[str, Any], before: Mapping[str, Settings] | None = None
) -> Iterator[tuple[str, str]]:
    """Refuse settings that pass a sink's `max_gain_db`. Gives (sink, notice) for large rises."""
    for name in (name for name, node in plan.nodes.items() if node.kind.type_name == "audio_sink"):
        most, gain = after[name].max_gain_db, peak_gain_db(plan, after, name)
        if most is not None and not gain <= most + 0.005:
            remedy = "check the sign of the gain" if before else "lower a gain"
            raise InputError(
                f"the peak gain to '{name}' would be {gain:+.1f} dB, past its `max_gain_db` of "
                f"{most:g}; {remedy}, or raise that limit in the pipeline's file"
            )
        if most is None and before and gain - peak_gain_db(plan, before, name) > NOTABLE_RISE_DB:
            rise = f"the peak gain rose by over {NOTABLE_RISE_DB} dB, to {gain:+.1f} dB"
            yield name, f"{rise}; set `max_gain_db` to have such a change refused"


def peak_gain_db(plan: Plan, settings: Mapping[str, Settings], sink: str) -> float:
    """With every input at its worst phase."""
    gains = np.nan_to_num(np.abs(path_response(plan, settings, sink)[1]), nan=1e30)
    return to_db(min(float(gains.clip(max=1e30).sum(axis=2).max()), 1e30) ** 2)


def path_response(
    plan: Plan, settings: Mapping[str, Settings], sink: str
) -> tuple[np.ndarray, np.ndarray]:
    """Hz, and the response from the sources. A mute is taken as off, since it will be."""
    # By node: (frequencies, its channels, the channels of all sources).
    paths: dict[str, np.ndarray] = {}
    nodes = plan.upstream_of(sink)
    width = sum(node.ports.output.channels for node in nodes if not node.inputs)
    widest = max(node.ports.output.channels for node in nodes)
    hertz = plan.rate * _FREQUENCIES[:: 1 + len(_FREQUENCIES) * width * widest // _MAX_VALUES]
    first = 0
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.inputs:
                given = [paths[name] for name in node.inputs]
                paths[node.name] = _through(node, settings[node.name], given, hertz)
            else:
                own = np.eye(node.ports.output.channels, width, first)
                paths[node.name], first = np.tile(own, (len(hertz), 1, 1)), first + len(own)
    return hertz, paths[sink]


def _through(node: PlannedNode, settings: Any, given: list[np.ndarray], hertz: np.ndarray) -> Any:
    x, stream = given[0], node.ports.input
    if settings.bypassed:
        return x
    if node.kind.type_name == "mix":
        gains = np.ones(len(given)) if settings.gains is None else settings.gains
        total = sum(gain * each for gain, each in zip(gains, given, strict=True))
        return total if settings.matrix is None else settings.rows() @ total
    response = _response(node, settings, stream, np.minimum(hertz / stream.rate, 0.5))
    if node.ports.output.channels not in (x.shape[1], response.shape[1]):
        return np.abs(x).max(axis=1, keepdims=True).repeat(node.ports.output.channels, axis=1)
    return x * response[:, :, None]


def _response(node: PlannedNode, settings: Any, stream: Stream, at: np.ndarray) -> np.ndarray:
    """(frequencies, channels), either of which may be 1. What a node learns is taken as 1."""
    kind, engine = node.kind.type_name, node.kind.engine_class
    if kind == "gain":
        return settings.unmuted[None]
    if kind == "delay":
        return np.exp(-2j * np.pi * np.outer(at, settings.delay))
    if kind == "compressor":
        return np.full((1, 1), 10 ** (max(settings.makeup_db, 0) / 20))
    if kind == "agc":
        return np.full((1, 1), 10 ** (settings.max_gain_db / 20))
    if kind == "peq":
        from unsmear.nodes.filters.peq import groups_of

        response = np.empty((len(at), stream.channels), complex)
        for columns, sections in groups_of(settings, stream):
            response[:, columns] = responses(sections.b, sections.a, at).prod(axis=0)[:, None]
        return response
    if hasattr(engine, "sections_of"):
        sections = engine.sections_of(settings.model_copy(update={"mute": False}), stream.rate)
        return responses(sections.b, sections.a, at).prod(axis=0)[:, None]
    if kind == "multirate":
        return _of_taps(settings.g, at) * _of_taps(settings.h, at) / settings.factor
    if kind == "channel" and not settings.fading:
        return _of_taps(settings.still_taps(stream.rate), at)
    taps = None if kind in ("fir2d", "mlse", "channel") else getattr(settings, "taps", None)
    if taps is None:
        return np.ones((1, 1))
    up = settings.factors(stream.rate)[0] if hasattr(settings, "factors") else 1
    return _of_taps(taps, at / up) / up


def _of_taps(taps: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Folded, so that one size of transform serves any length."""
    folds = -(-len(taps) // _SIZE)
    padded = np.pad(taps.real.reshape(len(taps), -1), ((0, folds * _SIZE - len(taps)), (0, 0)))
    spectrum = np.fft.rfft(padded.reshape(folds, _SIZE, -1).sum(axis=0), axis=0)
    return spectrum[np.round(at * _SIZE).astype(int)]
