"""Look-ahead peak limiter: the `limiter` node."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from unsmear.design.result import to_db
from unsmear.errors import bad_setting
from unsmear.kernels.filters.delay_line import DelayLine
from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Node
from unsmear.nodes.core.settings import Settings, fixed, live
from unsmear.nodes.core.steps import Steps, delaying, joined
from unsmear.nodes.core.stream import Ports, Stream
from unsmear.nodes.core.values import Samples, to_samples

MAX_LOOKAHEAD = 4096
MAX_CHANNELS = 1024
# True peaks are sought at this many times the rate, by a sinc of this many samples to each side.
_OVERSAMPLING, _REACH = 8, 24


class LimiterSettings(Settings):
    ceiling_db: float = live(-1.0, "no sample leaves above this, in dBFS", ge=-200, le=200)
    lookahead: Samples | None = live(
        None, "how long the gain takes to fall, and so the delay; left out: 1 ms", le=MAX_LOOKAHEAD
    )
    release: Samples | None = live(
        None, "the time constant with which the gain comes back; left out: 100 ms", le=2**31
    )
    hold: Samples | None = live(
        None, "how long the gain stays down after a crest of the bass; left out: 50 ms", le=2**31
    )
    true_peak: bool = fixed(
        False, "limit the peaks between samples too, which adds 24 samples of delay"
    )

    def delay_at(self, rate: float) -> int:
        return self.lookahead_at(rate) + _REACH * self.true_peak

    def lookahead_at(self, rate: float) -> int:
        usual = min(to_samples("1 ms", rate), MAX_LOOKAHEAD)
        return usual if self.lookahead is None else self.lookahead


class LimiterEngine(Engine[LimiterSettings]):
    memory = ("held", "seen", "lows", "low_times", "window", "counts", "least", "last")

    #: The gain now, the least it has been, and the last peak. Kernels keep them in an array.
    held = property(lambda self: float(self._levels[0]), lambda self, v: self._levels.put(0, v))
    least = property(lambda self: float(self._levels[1]), lambda self, v: self._levels.put(1, v))
    last = property(lambda self: float(self._levels[2]), lambda self, v: self._levels.put(2, v))

    def __init__(self, settings: LimiterSettings, ports: Ports) -> None:
        from unsmear.kernels.filters import levels
        from unsmear.kernels.filters.polyphase import Polyphase

        super().__init__(settings, ports)
        rate, channels, self._kernels = ports.input.rate, ports.input.channels, levels
        release = to_samples("100 ms", rate) if settings.release is None else settings.release
        self._recovery = -math.expm1(-1 / release) if release else 1.0
        self._ceiling = 10 ** (settings.ceiling_db / 20)
        size = settings.lookahead_at(rate) + 1
        self._line = DelayLine(
            settings.delay_at(rate),
            self.dtype,
            channels,
            2 * (MAX_LOOKAHEAD + _REACH * settings.true_peak),
        )
        self._hold = to_samples("50 ms", rate) if settings.hold is None else settings.hold
        self._upsampler = None
        if settings.true_peak:
            time = np.arange(-_REACH * _OVERSAMPLING, _REACH * _OVERSAMPLING + 1) / _OVERSAMPLING
            taps = np.sinc(time) * np.kaiser(len(time), 5)
            self._upsampler = Polyphase(taps, _OVERSAMPLING, 1, self.dtype, channels)
        self._levels, self.seen = np.ones(3), 0
        self.lows, self.low_times = np.ones(size), np.zeros(size, np.int64)
        self.window = np.full(size, levels.UNITY, np.int64)
        self.counts = np.array([0, 0, size * levels.UNITY, 0, 0], np.int64)

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        y = self._line.process(x)
        self._kernels.scale_rows(y, self._gains_for(x))
        return y

    def _steps(self, x: np.ndarray, others: Sequence[np.ndarray], y: np.ndarray) -> Steps | None:
        from unsmear.kernels.steps.table import Block, Call, Position

        if self._upsampler:
            return None
        gains, seen, kernels = Block(np.zeros(len(x))), self.seen, self._kernels
        calls = [
            Call(kernels.row_peaks, (Block(x), gains)),
            Call(kernels.limiter_gains, (gains, *self._arguments(Position(seen)))),
            Call(kernels.scale_rows, (Block(y), gains)),
        ]
        own = Steps(calls, y, lambda elapsed, _: setattr(self, "seen", seen + elapsed))
        return joined(delaying(self._line, x, y), own)

    def _gains_for(self, x: np.ndarray) -> np.ndarray:
        gains = np.empty(len(x))
        if self._upsampler:
            x = self._upsampler.process(x).reshape(len(x), _OVERSAMPLING * x.shape[1])
        self._kernels.row_peaks(x, gains)
        self._kernels.limiter_gains(gains, *self._arguments(self.seen))
        self.seen += len(x)
        return gains

    def _arguments(self, seen: Any) -> tuple[Any, ...]:
        rings = self.lows, self.low_times, self.window, self.counts
        return self._ceiling, self._recovery, self._hold, self._levels, seen, *rings

    def adopt(self, old: Self, changed: frozenset[str]) -> None:
        self._line.adopt(old._line)
        if (self._ceiling, self._line.delay) == (old._ceiling, old._line.delay):
            super().load({name: getattr(old, name) for name in self.memory})
            if self._upsampler and old._upsampler:
                self._upsampler.adopt(old._upsampler)
        else:  # the samples already in the line must meet the new ceiling too
            self._levels[:] = old._levels
            self._gains_for(self._line.save()[-2 * (self._line.delay + 1) :])

    def save(self) -> dict[str, Any]:
        more = {"upsampler": self._upsampler.save()} if self._upsampler else {}
        return {**super().save(), "line": self._line.save(), **more}

    def load(self, state: dict[str, Any]) -> None:
        super().load({"last": 0.0, **state})
        self._line.load(state["line"])
        self.counts = np.pad(self.counts, (0, 5 - len(self.counts)))  # older states have no hold
        if self._upsampler:
            self._upsampler.load(state["upsampler"])

    def figures(self) -> dict[str, Any]:
        return {"gain_db": to_db(self.held**2), "least_gain_db": to_db(self.least**2)}


class Limiter(Node[LimiterSettings]):
    """Look-ahead peak limiter, which never clips: y[n] = g[n] * x[n - lookahead].

    g falls in a straight line over `lookahead` to ceiling / peak, and comes back with the time
    constant `release`. After a smooth crest it first stays for `hold`, which spans a cycle of the
    bass. All channels share it. A signal under the ceiling passes unchanged.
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
        return settings.delay_at(stream.rate)

    @classmethod
    def tail_of(cls, settings: LimiterSettings, stream: Stream) -> float:
        return settings.delay_at(stream.rate)
