"""The nodes of one stage, run on frames."""

import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import itemgetter
from typing import Any, NamedTuple

from unsmear.errors import InputError, RunError, UnsmearError
from unsmear.formats.frame import Frame
from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Sink
from unsmear.nodes.core.registry import node_class
from unsmear.nodes.core.running import RunningNode
from unsmear.nodes.core.stream import Ports
from unsmear.nodes.core.values import Context
from unsmear.pipeline.running.aligner import Aligner

#: A node, its first input, a getter of all its inputs if it has several, and its aligner.
#: A plain tuple unpacks faster than a named one.
_Step = tuple[str, RunningNode, str, Callable[[Any], Any] | None, Aligner | None]


class _Prepared(NamedTuple):
    node: RunningNode
    engine: Engine
    changed: frozenset[str]
    fade: int


class Chain:
    def __init__(self, specs: Sequence[Mapping[str, Any]], rate: float) -> None:
        self._rate = rate
        self.nodes = {spec["name"]: _build(spec) for spec in specs}
        self.sources = {s["name"]: self.nodes[s["name"]] for s in specs if not s["inputs"]}
        self.aligners = {
            name: Aligner(node.ports, rate)
            for name, node in self.nodes.items()
            if name not in self.sources and node.ports.output.rate != node.ports.input.rate
        }
        self.sinks = {s["name"] for s in specs if issubclass(node_class(s["type"]), Sink)}
        self._steps = [self._step(s["name"], s["inputs"]) for s in specs if s["inputs"]]
        #: The node at work now, and the frames done, for whoever looks for hangs.
        self.current: str | None = None
        self.frames = 0
        self._prepared: dict[int, list[_Prepared]] = {}
        self._started: list[str] = []

    def start(self) -> None:
        for name, node in self.nodes.items():
            with blaming(name):
                node.engine.start()
            self._started.append(name)

    def resume(self, name: str, position: int) -> int:
        with blaming(name):
            lost = self.nodes[name].engine.resume(position)
        self._started.append(name)
        return lost

    def close(self) -> None:
        """Close every node, even if one fails to."""
        if self._started:
            name = self._started.pop(0)
            try:
                with blaming(name):
                    self.nodes[name].engine.close()
            finally:
                self.close()

    def prepare(self, ticket: int, nodes: Mapping[str, Mapping[str, Any]], fade: int) -> None:
        """Build the engines for a change, to be used when a frame shows `ticket`."""
        prepared = []
        for name, change in nodes.items():
            node = self.nodes[name]
            with blaming(name):
                context = Context(node.ports.input.rate)
                engine = node.prepare(node.engine.settings.from_values(change["settings"], context))
            own_fade = round(fade * node.ports.output.rate / self._rate)
            prepared.append(_Prepared(node, engine, frozenset(change["changed"]), own_fade))
        self._prepared[ticket] = prepared

    def discard(self, tickets: Sequence[int]) -> None:
        for ticket in tickets:
            self._prepared.pop(ticket, None)

    def apply_changes(self, tickets: Sequence[int], fading: bool = True) -> None:
        for ticket in tickets:
            for node, engine, changed, fade in self._prepared.pop(ticket, ()):
                node.fade_to(engine, changed, fade if fading else 0)

    def suspect(self, thread: threading.Thread) -> str | None:
        """The node that `thread` is in, unless it is compiling, or a sink waiting for a reader."""
        name = self.current
        return None if name is None or name in self.sinks or _is_compiling(thread) else name

    def run(self, frame: Frame, sinks: bool = True) -> None:
        """Add each node's output to the frame."""
        signals = frame.signals
        try:
            for name, node, first, all_inputs, aligner in self._steps:
                self.current = name
                if not sinks and name in self.sinks:
                    y = signals[first]
                elif all_inputs:
                    y = node.run(*all_inputs(signals))
                else:
                    y = node.run(signals[first])
                signals[name] = aligner.release(y, frame.count) if aligner else y
        except Exception:
            with blaming(name):
                raise
        finally:
            self.current = None
            self.frames += 1

    def _step(self, name: str, inputs: Sequence[str]) -> _Step:
        all_inputs = itemgetter(*inputs) if inputs[1:] else None
        return name, self.nodes[name], inputs[0], all_inputs, self.aligners.get(name)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put a node's name on whatever goes wrong in it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except Exception as error:
        raise RunError(f"{name}: {cause_of(error)}") from error


def cause_of(error: BaseException) -> str:
    return str(error) if isinstance(error, UnsmearError) else f"{type(error).__name__}: {error}"


def _build(spec: Mapping[str, Any]) -> RunningNode:
    kind, ports = node_class(spec["type"]), Ports.from_dict(spec["ports"])
    with blaming(spec["name"]):
        settings = kind.settings_class.from_values(spec["settings"], Context(ports.input.rate))
        return RunningNode(kind.engine_class, settings, ports)


def _is_compiling(thread: threading.Thread) -> bool:
    """A user's node may leave an import or a compilation to its first samples."""
    top = sys._current_frames().get(thread.ident or 0)
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(top))
    return top is not None and any(name.startswith(("numba.", "importlib.")) for name in modules)
