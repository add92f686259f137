"""Blocks kept for someone who listens to a node, and who may fall behind."""

import threading
from collections import deque
from collections.abc import Sequence

import numpy as np

from unsmear.formats.frame import Frame

MAX_BLOCKS = 4096
#: Shared by the nodes of a stage. The newest block of each is kept whatever its size.
MAX_BYTES = 2**21

#: The first source sample, the one after the last, and what the node gave for those.
Stretch = tuple[int, int, np.ndarray]


class _Backlog:
    def __init__(self) -> None:
        self.blocks: deque[Stretch] = deque()
        self.size = 0

    def add(self, block: Stretch, most_bytes: int) -> None:
        blocks = self.blocks
        blocks.append(block)
        self.size += block[2].nbytes
        while len(blocks) > MAX_BLOCKS or (self.size > most_bytes and len(blocks) > 1):
            self.size -= blocks.popleft()[2].nbytes

    def joined(self) -> list[Stretch]:
        """One array for each unbroken run of blocks, since each array costs a message part."""
        runs: list[list[Stretch]] = []
        for block in self.blocks:
            if not runs or runs[-1][-1][1] != block[0]:
                runs.append([])
            runs[-1].append(block)
        return [(run[0][0], run[-1][1], np.concatenate([x for *_, x in run])) for run in runs]


class Listening:
    """The sample thread calls `keep`; any thread may call the rest. The oldest blocks give way."""

    def __init__(self) -> None:
        self.kept: dict[str, _Backlog] = {}
        self._lock = threading.Lock()  # held for no more than the copy of a block

    def listen(self, nodes: Sequence[str]) -> None:
        with self._lock:
            self.kept = {name: self.kept.get(name) or _Backlog() for name in nodes}

    def keep(self, frame: Frame) -> None:
        start, stop = frame.position, frame.position + frame.count
        with self._lock:
            for name, backlog in self.kept.items() if frame.count else ():
                backlog.add((start, stop, frame.signals[name].copy()), MAX_BYTES // len(self.kept))

    def drain(self) -> dict[str, list[Stretch]]:
        """For each node that is listened to, what it has given since the last call."""
        with self._lock:
            kept, self.kept = self.kept, {name: _Backlog() for name in self.kept}
        return {name: backlog.joined() for name, backlog in kept.items()}
