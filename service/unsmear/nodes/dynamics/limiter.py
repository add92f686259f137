"""Look-ahead peak limiter: the `limiter` node."""

import math
from typing import Any, Self

import numpy as np

from unsmear.design.result import to_db
from unsmear.errors import bad_setting
from unsmear.kernels.filters.delay_line import DelayLine
from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Node
from unsmear.nodes.core.settings import Settings, live
from unsmear.nodes.core.stream import Ports, Stream
from unsmear.nodes.core.values import Samples, to_samples

MAX_LOOKAHEAD = 4096
MAX_CHANNELS = 1024


class LimiterSettings(Settings):
    ceiling_db: float = live(-1.0, "no sample leaves above this, in dBFS", ge=-200, le=200)
    lookahead: Samples | None = live(
        None, "how long the gain takes to fall, and so the delay; left out: 1 ms", le=MAX_LOOKAHEAD
    )
    release: Samples | None = live(
        None, "the time constant with which the gain comes back; left out: 100 ms", le=2**31
    )

    def lookahead_at(self, rate: float) -> int:
        usual = min(to_samples("1 ms", rate), MAX_LOOKAHEAD)
        return usual if self.lookahead is None else self.lookahead


class LimiterEngine(Engine[LimiterSettings]):
    memory = ("held", "seen", "lows", "low_times", "window", "counts", "least")

    def __init__(self, settings: LimiterSettings, ports: Ports) -> None:
        from unsmear.kernels.filters.levels import UNITY, limiter_gains

        super().__init__(settings, ports)
        rate, self._kernel = ports.input.rate, limiter_gains
        release = to_samples("100 ms", rate) if settings.release is None else settings.release
        self._recovery = -math.expm1(-1 / release) if release else 1.0
        self._ceiling = 10 ** (settings.ceiling_db / 20)
        size = settings.lookahead_at(rate) + 1
        self._line = DelayLine(size - 1, self.dtype, ports.input.channels, 2 * MAX_LOOKAHEAD)
        self.held, self.least, self.seen = 1.0, 1.0, 0
        self.lows, self.low_times = np.ones(size), np.zeros(size, np.int64)
        self.window = np.full(size, UNITY, np.int64)
        self.counts = np.array([0, 0, size * UNITY], np.int64)

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        y = self._line.process(x)
        return np.multiply(y, self._gains_for(x)[:, None], out=y, casting="same_kind")

    def _gains_for(self, x: np.ndarray) -> np.ndarray:
        gains = np.abs(x.T, order="C").max(axis=0).astype(np.float64)
        rings = self.lows, self.low_times, self.window, self.counts
        self.held = self._kernel(gains, self._ceiling, self._recovery, self.held, self.seen, *rings)
        self.seen += len(x)
        self.least = min(self.least, self.held)
        return gains

    def adopt(self, old: Self, changed: frozenset[str]) -> None:
        self._line.adopt(old._line)
        if (self._ceiling, self._line.delay) == (old._ceiling, old._line.delay):
            super().load({name: getattr(old, name) for name in self.memory})
        else:  # the samples already in the line must meet the new ceiling too
            self.held, self.least = old.held, old.least
            self._gains_for(self._line.save()[-2 * len(self.window) :])

    def save(self) -> dict[str, Any]:
        return {**super().save(), "line": self._line.save()}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._line.load(state["line"])

    def figures(self) -> dict[str, Any]:
        return {"gain_db": to_db(self.held**2), "least_gain_db": to_db(self.least**2)}


class Limiter(Node[LimiterSettings]):
    """Look-ahead peak limiter, which never clips: y[n] = g[n] * x[n - lookahead].

    g falls in a straight line over `lookahead` to ceiling / peak, and comes back with the time
    constant `release`. All channels share it. A signal under the ceiling passes unchanged.
    """

    type_name = "limiter"
    settings_class = LimiterSettings
    engine_class = LimiterEngine

    @classmethod
    def output_of(
        cls, settings: LimiterSettings, stream: Stream, others: tuple[Stream, ...]
    ) -> Stream:
        if stream.channels > MAX_CHANNELS:
            raise bad_setting("input", f"has over {MAX_CHANNELS:,} channels; limit fewer at a time")
        return stream

    @classmethod
    def delay_of(cls, settings: LimiterSettings, stream: Stream) -> float:
        return settings.lookahead_at(stream.rate)

    @classmethod
    def tail_of(cls, settings: LimiterSettings, stream: Stream) -> float:
        return settings.lookahead_at(stream.rate)
