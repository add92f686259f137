"""The memory that a device's stream shares with the stages: two rings, counters and a bell."""

import ctypes
import mmap
import os
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from unsmear.devices.named_bell import NamedBell
from unsmear.kernels.steps.callback_state import Counts

FADE_SECONDS = 0.01
#: How far the reader of a capture may fall behind before samples are dropped.
BACKLOG_SECONDS = 2.0


@dataclass(frozen=True)
class Route:
    """One stream on one device. Lengths count the device's samples."""

    device: str
    #: The sound system, which tells devices of the same name apart.
    system: str
    rate: float
    block: int
    #: The latency that our own queues aim for.
    target: int
    #: The device's channels, from 1, in the order of the signal's.
    inputs: tuple[int, ...] = ()
    outputs: tuple[int, ...] = ()
    #: Its clock drives the pipeline. Otherwise it follows another, through a resampler.
    leads: bool = True
    #: Where the shared files are, without a suffix.
    path: str = ""
    #: They outlive the stream, for a restarted stage to find. The launcher removes them.
    kept: bool = False
    #: Its nodes are to run inside the callback, if they can. Otherwise `target` holds.
    direct: bool = False
    #: On a sound server: its source and sink, and the positions of their channels from the first.
    source: str = ""
    sink: str = ""
    input_positions: tuple[str, ...] = ()
    output_positions: tuple[str, ...] = ()

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """From `asdict`, after a trip through JSON."""
        plain: dict[str, Any] = {k: tuple(v) if type(v) is list else v for k, v in fields.items()}
        return cls(**plain)

    @property
    def fade(self) -> int:
        return max(1, round(FADE_SECONDS * self.rate))


class Ring:
    """Samples by position, for one writer and one reader."""

    def __init__(self, samples: np.ndarray) -> None:
        self.samples = samples
        self._fence = threading.Lock()

    def write(self, position: int, x: np.ndarray) -> None:
        start = position % len(self.samples)
        fits = len(self.samples) - start
        if len(x) <= fits:
            self.samples[start : start + len(x)] = x
        else:
            self.samples[start:] = x[:fits]
            self.write(0, x[fits:])
        with self._fence:  # on ARM, the count that follows could otherwise be seen first
            pass

    def read(self, position: int, count: int) -> np.ndarray:
        """A view, unless the samples wrap."""
        start = position % len(self.samples)
        x = self.samples[start : start + count]
        return x if len(x) == count else np.concatenate([x, self.read(0, count - len(x))])


class Rings:
    """Any process may open them, in any order. They start as zeros."""

    def __init__(self, route: Route) -> None:
        self.route = route
        length = 4 * (route.target + route.block) + round((BACKLOG_SECONDS + 0.5) * route.rate)
        offset, split = ctypes.sizeof(Counts), length * len(route.inputs)
        size = offset + 4 * (split + length * len(route.outputs))
        with open(f"{route.path}.rings", "a+b") as file:
            if file.tell() < size:  # Windows cannot resize a file that is mapped
                file.truncate(size)
            populate = getattr(mmap, "MAP_POPULATE", 0)
            options = {"flags": mmap.MAP_SHARED | populate} if populate else {}
            memory = mmap.mmap(file.fileno(), size, **options)
        self.counts = Counts.from_buffer(memory)
        samples = np.frombuffer(memory, np.float32, offset=offset)
        self.capture = Ring(samples[:split].reshape(length, len(route.inputs)))
        self.playback = Ring(samples[split:].reshape(length, len(route.outputs)))
        self.bell = NamedBell(f"{route.path}.bell")

    def wait(self, available: Callable[[], int], count: int, timeout: float) -> int:
        """How many of `count` are available, once all are or time is up. For one waiter."""
        deadline = time.monotonic() + timeout
        while (have := available()) < count and (left := deadline - time.monotonic()) > 0:
            self.bell.wait(left)
        return max(0, min(have, count))

    def since_tick(self, now_ns: int) -> float:
        """The device's progress since its last callback, which makes a level smooth."""
        elapsed = (now_ns - self.counts.tick_ns) * 1e-9 * self.route.rate
        return min(max(elapsed, 0), 2 * self.route.block)


def make_folder() -> str:
    """A private folder for rings; in memory where possible, so that no write waits for a disk."""
    in_memory = os.access("/dev/shm", os.W_OK)
    return tempfile.mkdtemp(prefix="unsmear-", dir="/dev/shm" if in_memory else None)
