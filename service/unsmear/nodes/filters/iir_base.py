"""The base of every node that runs a recursive filter. A subclass gives `sections_of`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from unsmear.errors import InputError
from unsmear.nodes.core.engine import Engine, S
from unsmear.nodes.core.node import Node
from unsmear.nodes.core.steps import Steps, count_into, delaying, joined
from unsmear.nodes.core.stream import Ports, Stream
from unsmear.nodes.filters.initial import starts_steady
from unsmear.nodes.filters.sections import Sections

#: The limit on the input kept to warm a new filter on, over all channels.
HISTORY_VALUES = 2**19
#: Warming happens between two blocks, so it stops at this many samples x coefficients x channels.
WARMING_WORK = 2**22
#: The limit on coefficients x channels.
MAX_HELD = 2**24
MAX_TAIL_SECONDS = 60


class RecursiveEngine(Engine[S]):
    #: Samples of input kept to warm a new filter on.
    history_length: ClassVar[int] = 2**14

    @staticmethod
    def sections_of(settings: Any, rate: float) -> Sections:
        raise NotImplementedError

    def __init__(self, settings: S, ports: Ports) -> None:
        from unsmear.kernels.filters.iir import History, cascade

        super().__init__(settings, ports)
        channels = ports.input.channels
        self._sections = sections = self.sections_of(settings, ports.input.rate)
        self._filter = cascade(sections.b, sections.a, self.dtype, channels)
        self._keep = keep = min(self.history_length, HISTORY_VALUES // channels)
        self._recent = History(0, self.dtype, channels, keep)
        self._seen = 0
        affordable = WARMING_WORK // (sections.b.size * channels)
        self._warming = min(keep, sections.ring_time, affordable) if sections.is_stable else 0

    @property
    def _awaits_level(self) -> bool:
        return not self._seen and starts_steady(self.settings)

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        if x.dtype != self.dtype:
            x = x.astype(self.dtype)
        if self._awaits_level and len(x) and self._sections.is_stable:
            self._filter.settle(x[0].astype(np.result_type(x, np.float64)))
        self._seen += len(x)
        self._recent.record(x)
        y, overflows = self._filter.process(x)
        if overflows:
            self.counters["overflow"] += overflows
        return y

    def _steps(self, x: np.ndarray, others: Sequence[np.ndarray], y: np.ndarray) -> Steps | None:
        if self._awaits_level or x.dtype != self.dtype or not hasattr(self._filter, "call"):
            return None
        return self._recording(x, y, [self._filter.call(x, y)])

    def _recording(self, x: np.ndarray, y: np.ndarray, calls: list[Any]) -> Steps:
        seen, count_overflows = self._seen, count_into(self, "overflow")

        def sync(elapsed: int, overflows: int) -> None:
            self._seen = seen + elapsed
            count_overflows(overflows)

        return joined(delaying(self._recent, x, None), Steps(calls, y, sync))

    def warm(self) -> None:
        from unsmear.kernels.filters.iir import compile_for

        compile_for(self.dtype)

    def adopt(self, old: Self, changed: frozenset[str]) -> None:
        """Take the state this filter would have had it always run, as nearly as history allows."""
        self._recent.adopt(old._recent)
        self._seen = old._seen
        if self._sections.same_as(old._sections):
            self._filter.state[:] = old._filter.state
        elif count := min(self._warming, self._seen):
            recent = self._recent.save()[-count:]
            if count < self._seen:
                # Earlier input is taken as constant, so an offset does not ring a slow filter.
                with np.errstate(all="ignore"):
                    self._filter.settle(recent.mean(0, np.result_type(self.dtype, np.float64)))
            self._filter.process(recent)

    def save(self) -> dict[str, Any]:
        state = self._filter.state.copy()
        return {"state": state, "history": self._recent.save(), "seen": self._seen}

    def load(self, state: dict[str, Any]) -> None:
        self._filter.state[:] = state["state"]
        self._recent.load(state["history"])
        self._seen = state["seen"]

    def summary(self) -> dict[str, Any]:
        return {"b": self._sections.b, "a": self._sections.a}


class RecursiveNode(Node[S]):
    """What follows from the engine's sections: the output, the delay and the tail."""

    engine_class: ClassVar[type[RecursiveEngine]]
    faults = {  # noqa: RUF012
        "overflow": "the output blew up past the largest number, so the filter restarted from "
        "rest; lower its gain, or replace an unstable inverse with `unsmear design inverse`"
    }

    @classmethod
    def output_of(cls, settings: S, stream: Stream, others: tuple[Stream, ...]) -> Stream:
        b = cls.engine_class.sections_of(settings, stream.rate).b
        if b.size * stream.channels > MAX_HELD:
            raise InputError(
                f"{b.size:,} coefficients on {stream.channels:,} channels is past the limit of "
                f"{MAX_HELD:,} in all; use a lower order"
            )
        return replace(stream, is_complex=stream.is_complex or b.dtype.kind == "c")

    @classmethod
    def delay_of(cls, settings: S, stream: Stream) -> float:
        return cls.engine_class.sections_of(settings, stream.rate).delay

    @classmethod
    def tail_of(cls, settings: S, stream: Stream) -> int:
        sections = cls.engine_class.sections_of(settings, stream.rate)
        return min(sections.ring_time, sections.b.size + round(MAX_TAIL_SECONDS * stream.rate))
