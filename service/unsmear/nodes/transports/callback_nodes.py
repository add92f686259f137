"""A stream's process for `latency: 0`, in which copies of the nodes run inside the callback.

The first stage leaves a snapshot of its nodes, with the changes that are nearly due. Here that
becomes a table of steps, which catches up on the capture ring and then takes the old one's place.
"""

import ctypes
import json
import pickle
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unsmear.devices import portaudio_process
from unsmear.devices.named_bell import NamedBell
from unsmear.devices.rings import BACKLOG_SECONDS, Route
from unsmear.kernels.steps.callback_state import Program
from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Sink
from unsmear.nodes.core.registry import node_class
from unsmear.nodes.core.steps import FOREVER, Steps, steps_of
from unsmear.nodes.core.stream import Ports
from unsmear.nodes.core.values import Context

POLL_SECONDS = 0.0005


class Fade(NamedTuple):
    """An engine's place in a crossfade, in samples from the snapshot."""

    settings: Mapping[str, Any]
    #: From `Engine.save`. With none, it carries on from the one before, but for what has `changed`.
    memory: dict[str, Any] | None
    changed: frozenset[str]
    start: int
    length: int


class Snapshot(NamedTuple):
    #: From `Plan.stage_spec`: the source, each node on the way, and the sink.
    specs: Sequence[Mapping[str, Any]]
    #: By node, oldest first. Each is held where it is when the next starts.
    fades: Mapping[str, Sequence[Fade]]
    #: In the capture: where it was taken, and where it first differs from the one before.
    position: int
    due: float


def snapshot_files(route: Route) -> tuple[Path, NamedBell]:
    return Path(f"{route.path}.nodes"), NamedBell(f"{route.path}.nodes-bell")


def lasting_steps(engine: Engine, inputs: Sequence[np.ndarray]) -> Steps | None:
    """None if this engine needs Python, now or later."""
    steps = steps_of(engine, inputs[0], inputs[1:])
    return steps if steps and steps.horizon == FOREVER else None


class CallbackProgram:
    """The steps from a block of the device's input to its output."""

    def __init__(self, snapshot: Snapshot, route: Route) -> None:
        from unsmear.kernels.steps.table import table_of

        self._calls: list[Any] = []
        self.input = np.zeros((route.block, len(route.inputs)), np.float32)
        self.output = np.zeros((route.block, len(route.outputs)), np.float32)
        signals: dict[str, np.ndarray] = {}
        for spec in snapshot.specs:
            name, ports = spec["name"], Ports.from_dict(spec["ports"])
            kind, inputs = node_class(spec["type"]), [signals[each] for each in spec["inputs"]]
            if not inputs:
                signals[name] = self._copy(self.input, ports.output.zeros(route.block))
            elif issubclass(kind, Sink):
                signals[name] = inputs[0]
            else:
                signals[name] = self._add_node(kind, ports, inputs, snapshot.fades[name])
        self._copy(signals[name], self.output)
        self.table: Any = table_of(self._calls, may_compile=True)

    def _copy(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        from unsmear.kernels.steps.blocks import copy_columns
        from unsmear.kernels.steps.table import Block, Call

        targets = np.arange(y.shape[1])
        self._calls.append(Call(copy_columns, (Block(x), Block(y), targets % x.shape[1], targets)))
        return y

    def _add_node(
        self, kind: Any, ports: Ports, inputs: Sequence[np.ndarray], fades: Sequence[Fade]
    ) -> np.ndarray:
        from unsmear.kernels.steps.blocks import crossfade, silence_faults
        from unsmear.kernels.steps.table import Block, Call, Position

        self._calls += [Call(silence_faults, (Block(x),)) for x in inputs]
        engines: list[Engine] = []
        for fade in fades:
            settings = kind.settings_class.from_values(fade.settings, Context(ports.input.rate))
            engines.append(engine := kind.engine_class(settings, ports))
            if fade.memory is not None:
                engine.load(fade.memory)
            elif "reset" not in fade.changed:
                engine.adopt(engines[-2], fade.changed)
        # How far each fade gets, and where those that get to their end silence all before them.
        reaches = [max(b.start - a.start, 0) for a, b in pairwise(fades)] + [FOREVER]
        ends = [
            fade.start + fade.length if reach >= fade.length else FOREVER
            for fade, reach in zip(fades, reaches, strict=True)
        ]
        y = ports.output.zeros(len(inputs[0]))
        for index, (engine, fade) in enumerate(zip(engines, fades, strict=True)):
            is_bypassed = engine.settings.bypassed
            steps = Steps([], inputs[0]) if is_bypassed else lasting_steps(engine, inputs)
            assert steps, "the stage has checked"
            weights = (
                (Position(-fade.start), fade.length, reaches[index])
                if index
                else (Position(0), 0, 0)
            )
            calls = [*steps.calls, Call(crossfade, (Block(y), Block(steps.output), *weights))]
            span = 0, min(ends[index + 1 :], default=FOREVER)
            self._calls += [call._replace(span=span) for call in calls]
        return y


class Loader:
    """Gives a `Callback` the program of each snapshot."""

    def __init__(self, callback: Any) -> None:
        self._state, self._rings = callback.state, callback.rings
        self._file, self._bell = snapshot_files(self._rings.route)
        self._running: tuple[CallbackProgram, Program] | None = None

    def follow(self) -> None:
        counts = self._rings.counts
        self._bell.wait(0)  # it may have been rung for a process that has gone
        counts.wanted += 1
        while True:
            self._bell.wait(60)
            try:
                number, snapshot = pickle.loads(self._file.read_bytes())
            except OSError:
                continue
            if number != counts.loaded:
                counts.wanted += not self.load(snapshot)
                counts.loaded = number

    def load(self, snapshot: Snapshot) -> bool:
        """False if the capture ring no longer reaches back to it."""
        from unsmear.kernels.steps.runner import run_table

        rings, state, route = self._rings, self._state, self._rings.route
        steps = CallbackProgram(snapshot, route)
        addresses = steps.input.ctypes.data, steps.output.ctypes.data
        program = Program(steps.table.ctypes.data, len(steps.table), *addresses, snapshot.position)
        while state.program != ctypes.addressof(program):
            while (behind := rings.counts.captured - program.position) > 0:
                if behind > BACKLOG_SECONDS * route.rate:
                    return False
                count = min(behind, route.block)
                steps.input[:count] = rings.capture.read(program.position, count)
                run_table(steps.table, count)
                program.position += count
            program.is_late = bool(self._running) and program.position > snapshot.due
            with threading.Lock():  # a fence, for ARM
                state.offered = ctypes.addressof(program)
            while state.offered:
                time.sleep(POLL_SECONDS)
        rings.counts.late_changes += program.is_late
        self._running = steps, program
        return True


def _start_loader(callback: Any) -> None:
    threading.Thread(target=Loader(callback).follow, daemon=True).start()


if __name__ == "__main__":
    portaudio_process.main(json.loads(sys.argv[1]), _start_loader)
