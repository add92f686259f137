"""Delay line: the `delay` node."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from unsmear.kernels.filters.delay_line import DelayLine
from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Node
from unsmear.nodes.core.settings import Settings, live
from unsmear.nodes.core.steps import Steps, delaying
from unsmear.nodes.core.stream import Ports, Stream
from unsmear.nodes.core.values import Samples, check_held

MAX_DELAY = 2**24
#: Samples held, over all channels: at most, and at most when `max_delay` is left out.
MAX_HELD = 2**26
MAX_HELD_BY_DEFAULT = 2**20


class DelaySettings(Settings):
    delay: Samples = live(..., "how much later the output is", le=MAX_DELAY)
    max_delay: Samples | None = live(
        None,
        "input kept so that a change to a longer delay plays real samples, not silence; "
        f"if left out 1 s, up to {MAX_HELD_BY_DEFAULT:,} samples over all channels",
        le=MAX_DELAY,
    )


class DelayEngine(Engine[DelaySettings]):
    def __init__(self, settings: DelaySettings, ports: Ports) -> None:
        super().__init__(settings, ports)
        stream, keep = ports.input, settings.max_delay
        if keep is None:
            keep = min(round(stream.rate), MAX_HELD_BY_DEFAULT // stream.channels)
        self.line = DelayLine(settings.delay, self.dtype, stream.channels, keep)

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return self.line.process(x)

    def _steps(self, x: np.ndarray, others: Sequence[np.ndarray], y: np.ndarray) -> Steps | None:
        return delaying(self.line, x, y)

    def adopt(self, old: Self, changed: frozenset[str]) -> None:
        self.line.adopt(old.line)

    def save(self) -> dict[str, Any]:
        return {"history": self.line.save()}

    def load(self, state: dict[str, Any]) -> None:
        self.line.load(state["history"])


class Delay(Node[DelaySettings]):
    """Delay line of a whole number of samples: y[n] = x[n - delay]."""

    type_name = "delay"
    settings_class = DelaySettings
    engine_class = DelayEngine

    @classmethod
    def output_of(
        cls, settings: DelaySettings, stream: Stream, others: tuple[Stream, ...]
    ) -> Stream:
        for key, samples in (("delay", settings.delay), ("max_delay", settings.max_delay or 0)):
            check_held(key, samples, "samples on", stream.channels, MAX_HELD)
        return stream

    @classmethod
    def delay_of(cls, settings: DelaySettings, stream: Stream) -> float:
        return settings.delay

    @classmethod
    def tail_of(cls, settings: DelaySettings, stream: Stream) -> int:
        return settings.delay
