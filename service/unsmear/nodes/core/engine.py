"""The running half of a node: one set of settings at work on one kind of stream."""

import copy
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from unsmear.devices.rings import Route
from unsmear.errors import bad_setting
from unsmear.nodes.core.settings import Settings

S = TypeVar("S", bound=Settings)


@dataclass(frozen=True)
class Stream:
    """What is known of a signal before any sample of it."""

    rate: float
    channels: int = 1
    is_complex: bool = False
    double: bool = False
    #: Neighbouring channels that make one pixel: 3 in a colour image.
    planes: int = 1
    #: What a `symbols` source upstream sends, and how many a second.
    modulation: str | None = None
    symbol_rate: float | None = None
    #: Of its root-raised-cosine pulses, until a matched filter has taken them.
    rolloff: float | None = None
    span: int | None = None
    #: How many of the first symbols an equalizer upstream spends on training.
    training: int = 0
    #: Plain JSON facts from a source's file that a sink keeps, such as column names and time.
    carried: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @cached_property
    def real_dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.double else np.float32)

    @cached_property
    def dtype(self) -> np.dtype:
        return np.result_type(self.real_dtype, np.complex64 if self.is_complex else np.float32)

    def zeros(self, count: int) -> np.ndarray:
        return np.zeros((count, self.channels), self.dtype)

    def in_planes(self, planes: int | None) -> "Stream":
        """This stream as a node's `planes` setting sees it."""
        if planes and self.channels % planes:
            raise bad_setting(
                "planes", f"{planes} does not divide {self.channels:,} channels; leave it out"
            )
        return replace(self, planes=planes or self.planes)

    def describe_samples(self, count: float) -> str:
        return f"{count:,.10g} ({1000 * count / self.rate:.4g} ms)" if count else "0"


@dataclass(frozen=True)
class Ports:
    """A node's place in a pipeline. A source's input has no channels: it only counts samples."""

    input: Stream
    others: tuple[Stream, ...]
    output: Stream
    name: str = ""
    #: The stream keeps time with a clock, so waiting makes it late.
    paced: bool = False
    #: The stream on a sound device that the pipeline has planned for this node.
    route: Route | None = None


class Engine(Generic[S]):
    """Does a node's maths.

    The constructor runs off the sample path, and does all that is slow. A live change builds a
    second engine, which `adopt`s the state of the first; both run while the node fades across.
    """

    #: Attributes that change as samples pass: numbers and arrays, for `save`, `load` and `adopt`.
    memory: ClassVar[tuple[str, ...]] = ()
    #: Those arrays of `memory` that it learns, and which a gap in the stream must leave alone.
    lessons: ClassVar[tuple[str, ...]] = ()
    #: A source sets this once it has given its last sample.
    finished = False
    #: A source that keeps time by a clock of its own, which a sound device has to follow.
    clocked: ClassVar[bool] = False

    def __init__(self, settings: S, ports: Ports) -> None:
        self.settings = settings
        self.ports = ports
        self.dtype = ports.output.dtype
        #: Faults, by name. Each is shown to the user when it first happens.
        self.counters: Counter[str] = Counter()

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Process one block, which may be empty. This is the sample path.

        Inputs are finite, C-contiguous `(samples, channels)` arrays of their stream's dtype, and
        are neither changed nor kept. The result is `x` itself or a new C-contiguous array of
        `self.dtype`.
        """
        raise NotImplementedError

    def ready(self, count: int, timeout: float) -> int:
        """How many of `count` samples a source can give at once, waiting up to `timeout` seconds.

        A source whose samples arrive from outside waits here and never in `run`: no lock is held,
        and the frame is cut to the answer. At its end it returns `count`, and `run` gives fewer.
        """
        return count

    @classmethod
    def waits(cls) -> bool:
        """Whether this is a source whose samples arrive from outside."""
        return cls.ready is not Engine.ready

    def reach(self) -> int:
        """For how many output samples a gap stays in the history that `lessons` come from."""
        return 0

    def warm(self) -> None:
        """Compile every kernel that this engine, or one after a live change, can call."""
        self.run(*(stream.zeros(0) for stream in (self.ports.input, *self.ports.others)))

    def start(self) -> None:
        """Open files and devices. Called once, after every node of the run has been built."""

    def resume(self, position: int) -> int:
        """In place of `start`, in a restarted stage: `position` samples have gone before.

        A sink returns how many of those it turns out to have lost, such as in a buffer.
        """
        self.start()
        return 0

    def close(self) -> None:
        """Undo `start`."""

    def adopt(self, old: Self, changed: frozenset[str]) -> None:
        """Carry on from `old`, which keeps running, on the sample path. `changed` names keys."""
        self.load({name: getattr(old, name) for name in self.memory})

    def save(self) -> dict[str, Any]:
        return {name: copy.deepcopy(getattr(self, name)) for name in self.memory}

    def load(self, state: dict[str, Any]) -> None:
        for name in self.memory:
            setattr(self, name, copy.deepcopy(state[name]))

    def learnt(self) -> dict[str, Any]:
        """Settings whose value in force is no longer the one given, such as adapted taps."""
        return {}

    def figures(self) -> dict[str, Any]:
        """A few numbers for `status`. Quick, and safe to call while another thread runs."""
        return {}

    def summary(self) -> dict[str, Any]:
        """Numbers and arrays, of bounded size, for the report at the end of a run."""
        return {}
