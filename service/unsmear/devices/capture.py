"""Reading a device's capture ring: on its own clock, or on another."""

import time
from collections.abc import Callable

import numpy as np

from unsmear.devices.rings import BACKLOG_SECONDS, Rings
from unsmear.devices.splicer import Splicer

# In a duplex stream, a backlog is heard as silence until it has been worked off.
DUPLEX_BACKLOG_SECONDS = 0.25


class Capture:
    """The device leads: every sample is given as it comes."""

    def __init__(self, rings: Rings) -> None:
        self._rings, route = rings, rings.route
        seconds = DUPLEX_BACKLOG_SECONDS if route.outputs else BACKLOG_SECONDS
        self._limit = route.target + route.block + seconds * route.rate
        self._taken: int | None = None
        self._splicer = Splicer(len(route.inputs), route.fade)
        self.overruns = self.underruns = self.queued = 0
        self.ppm: float | None = None

    def resume(self, position: int) -> None:
        """Carry on from a reader that has died after giving `position` samples."""
        counts = self._rings.counts
        if self._rings.route.leads and position:
            self._taken = min(position + counts.skipped, counts.captured)

    def ready(self, count: int, timeout: float) -> int:
        return self._rings.wait(self._backlog, count, timeout)

    def read(self, count: int) -> np.ndarray:
        """No more than `ready` has promised."""
        start = self._taken or 0
        self._taken = start + count
        return self._splicer.join(self._rings.capture.read(start, count))

    def _backlog(self) -> int:
        counts, block = self._rings.counts, self._rings.route.block
        backlog = counts.captured - (self._taken or 0)
        if self._taken is None or backlog > self._limit:  # at first: what came while starting
            dropped = max(backlog // block - 1, 0) * block
            if self._taken is not None:
                self.overruns += 1
                self._splicer.mark_break()
            self._taken = (self._taken or 0) + dropped
            counts.skipped += dropped
            backlog -= dropped
        return backlog


class BridgedCapture(Capture):
    """Another clock leads: samples are resampled to it, and silence stands in for missing ones."""

    def __init__(self, rings: Rings, now_ns: Callable[[], int] = time.monotonic_ns) -> None:
        from unsmear.devices.drift_resampler import ClockBridge

        super().__init__(rings)
        route, self._now_ns = rings.route, now_ns
        self._bridge = ClockBridge(route.rate, len(route.inputs))
        # A jump is mended before the resampler, and a silence after it.
        self._gaps = Splicer(len(route.inputs), route.fade)
        self._spare = np.zeros((0, len(route.inputs)), np.float32)
        self._flowing = False

    def ready(self, count: int, timeout: float) -> int:
        return count

    def read(self, count: int) -> np.ndarray:
        rings, route = self._rings, self._rings.route
        captured, taken = rings.counts.captured, self._taken or 0
        level = captured - taken + len(self._spare) + rings.since_tick(self._now_ns())
        if level > 2 * route.target or (not self._flowing and level >= route.target):
            self.overruns += self._flowing
            taken = min(captured, taken + round(level - route.target))
            if not self._flowing:
                self._gaps.mark_break()
            level, self._flowing = route.target, True
            self._bridge.hold()
            self._splicer.mark_break()
        while self._flowing and len(self._spare) < count and taken < captured:
            x = rings.capture.read(taken, min(captured - taken, count - len(self._spare)))
            y = self._bridge.process(self._splicer.join(x), level - route.target)
            self._spare, taken = np.concatenate([self._spare, y]), taken + len(x)
        self._taken, self.ppm = taken, self._bridge.ppm
        if self._flowing and len(self._spare) >= count:
            y, self._spare = self._spare[:count], self._spare[count:]
            self.queued = round(level + self._bridge.delay)
            return self._gaps.join(y)
        if self._flowing:
            self.underruns, self._flowing = self.underruns + 1, False
            self._gaps.mark_break()
        return self._gaps.join(np.zeros((count, len(route.inputs)), np.float32))
