"""Keeping the loudness the same through a change, so that two settings can be compared."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unsmear.design.one_dimensional import biquads
from unsmear.design.result import to_db
from unsmear.errors import bad_setting
from unsmear.nodes.core.settings import Settings
from unsmear.pipeline.planning.peak_gain import path_response
from unsmear.pipeline.planning.plan import Plan

#: By type of node, the setting that is a plain gain in dB.
_LEVELS = {"gain": "gain_db", "peq": "preamp_db"}
_LEAST_AUDIO_RATE = 8000


def listened_to(plan: Plan) -> str:
    """The last sound device, or else the last node."""
    sinks = [name for name, node in plan.nodes.items() if node.kind.type_name == "audio_sink"]
    return (sinks or list(plan.nodes))[-1]


def weights_of(plan: Plan, x: np.ndarray) -> np.ndarray:
    """The power of `x` near each of `path_response`'s frequencies, K-weighted as in ITU-R BS.1770.

    Silence stands for pink noise.
    """
    hertz = path_response(plan, plan.settings, listened_to(plan))[0]
    x = x.reshape(len(x), -1).real * np.hanning(len(x))[:, None]
    bins = np.fft.rfftfreq(len(x), 1 / plan.rate)
    power = np.square(abs(np.fft.rfft(x, axis=0))).sum(axis=1)
    power = power if power.any() else 1 / np.maximum(bins, 20)
    if plan.rate >= _LEAST_AUDIO_RATE:
        shelf = biquads.biquad("highshelf", 1500 / plan.rate, biquads.BUTTERWORTH_Q, 4)
        rows = np.vstack([shelf, biquads.biquad("highpass", 38 / plan.rate, 0.5, 0)])
        power *= abs(biquads.responses(rows[:, :3], rows[:, 3:], bins / plan.rate).prod(0)) ** 2
    nearest = np.searchsorted((hertz[1:] + hertz[:-1]) / 2, bins)
    return np.bincount(nearest, power / power.sum(), len(hertz))


def matching(
    plan: Plan, before: Mapping[str, Settings], after: Mapping[str, Settings], weights: np.ndarray
) -> tuple[str, dict[str, Any], float]:
    """The node, the change to it and the dB that make `after` as loud as `before`."""
    end = listened_to(plan)
    old, new = (
        to_db(weights @ np.square(abs(path_response(plan, each, end)[1])).sum(axis=(1, 2)))
        for each in (before, after)
    )
    usable = [node for node in plan.upstream_of(end) if not after[node.name].bypassed][::-1]
    for kind in (*_LEVELS, "loudness", "fir"):
        for node in (node for node in usable if node.kind.type_name == kind):
            values, key = after[node.name].values(), _LEVELS.get(kind, "gain_db")
            if kind == "fir":
                return node.name, {"taps": values["taps"] * 10 ** ((old - new) / 20)}, old - new
            return node.name, {key: np.add(values[key], old - new).round(2).tolist()}, old - new
    raise bad_setting("match_level", f"nothing before '{end}' can set the level; add a gain node")
