"""Neighbouring nodes, run by one compiled call for each block."""

import threading
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from unsmear.nodes.core.running import RunningNode
from unsmear.nodes.core.steps import Steps, steps_of

#: For longer blocks, the calls from Python cost too little to be worth the buffers.
MAX_VALUES = 2**14


class _Member(NamedTuple):
    name: str
    node: RunningNode
    seen: int
    steps: Steps
    #: Its rows of the table, after those that check its inputs. One row at least counts samples.
    rows: slice


class Program:
    """Add nodes, then `finish`. It serves until one of them changes, or Python runs one."""

    def __init__(self, block: int) -> None:
        from unsmear.kernels.steps import runner

        self._block, self._runner, self._run_table = block, runner, runner.run_table
        self._calls: list[Any] = []
        self._members: list[_Member] = []
        #: By signal, its buffer; and which of those are filled from outside.
        self._buffers: dict[str, np.ndarray] = {}
        self._imports: list[str] = []
        self._checked: set[int] = set()
        self._count, self._lock, self._is_closed = -1, threading.Lock(), False
        self.names: list[str] = []

    def add(self, name: str, node: RunningNode, inputs: Sequence[str]) -> bool:
        """False if only Python can run this node now."""
        from unsmear.kernels.finite import all_finite
        from unsmear.kernels.steps.table import Block, Call

        streams = (node.ports.input, *node.ports.others)
        if self._block * max(s.channels for s in (*streams, node.ports.output)) > MAX_VALUES:
            return False
        blocks = [
            self._buffers[source] if source in self._buffers else stream.zeros(self._block)
            for source, stream in zip(inputs, streams, strict=True)
        ]
        buffers = dict(zip(inputs, blocks, strict=True))
        blocks = [buffers[source] for source in inputs]
        steps = None if node.voices[1:] else steps_of(node.engine, blocks[0], blocks[1:])
        if steps is None or steps.horizon < 8 * self._block:
            return False
        self._imports += [source for source in buffers if source not in self._buffers]
        self._buffers |= {
            **buffers,
            name: blocks[0] if node.engine.settings.bypassed else steps.output,
        }
        for block in blocks:
            if id(block) not in self._checked or not steps.calls:
                self._checked.add(id(block))
                self._calls.append(Call(all_finite, (Block(block),), is_check=True))
        first = len(self._calls)
        self._calls += steps.calls
        self._members.append(_Member(name, node, node.seen, steps, slice(first, len(self._calls))))
        self.names.append(name)
        return True

    def finish(self, exports: Collection[str], may_compile: bool) -> bool:
        """`exports` are read after the next block, or by other code. False if it cannot run."""
        from unsmear.kernels.steps.table import table_of

        if (table := table_of(self._calls, may_compile)) is None:
            return False
        if may_compile:
            self._run_table(table[:0], 0)
        self._table, self._rows = table, len(table)
        self._exports = [name for name in self.names if name in exports]
        #: The samples for which it still serves.
        self.left = min(member.steps.horizon for member in self._members)
        return True

    def run(self, signals: dict[str, np.ndarray], count: int) -> int:
        """Returns how many nodes it ran: the next has NaN or infinity in its input.

        Outputs other than the exports hold only until the next block.
        """
        if count != self._count:
            self._count = count
            self._views = {name: self._buffers[name][:count] for name in self.names}
            self._inputs = [(name, self._buffers[name][:count]) for name in self._imports]
        for name, view in self._inputs:
            view[...] = signals[name]
        row = self._run_table(self._table, count)
        self.left -= count
        signals.update(self._views)
        for name in self._exports:
            signals[name] = signals[name].copy()
        if row == self._rows:
            return len(self._members)
        return next(index for index, member in enumerate(self._members) if row < member.rows.start)

    def sync(self, closing: bool = False) -> None:
        """Bring the engines' Python attributes up to date. Any thread may call this."""
        with self._lock:
            for member in () if self._is_closed else self._members:
                rows, last = self._table[member.rows], self._table[member.rows.stop - 1]
                elapsed = int(last[self._runner.ELAPSED])
                member.node.seen = member.seen + elapsed
                member.steps.sync(elapsed, int(rows[:, self._runner.TOTAL].sum()))
            self._is_closed |= closing
