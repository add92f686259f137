"""Filling a device's playback ring: on its own clock, or from another."""

import math
import time
from collections.abc import Callable

import numpy as np

from unsmear.devices.rings import Rings
from unsmear.devices.splicer import Splicer

DRAIN_SECONDS = 1.0
DRAIN_STEP_SECONDS = 0.002
#: After a stall the backlog arrives in a rush, and is trimmed for this long.
RECOVERY_SECONDS = 0.25


class Pacer:
    """Holds whatever feeds a device to `target` ahead of it, however many stages lie between."""

    def __init__(self, rings: Rings, rate: float) -> None:
        self._rings, self._ratio = rings, rings.route.rate / rate

    @property
    def lost(self) -> bool:
        return bool(self._rings.counts.lost)

    def room(self, position: int, count: int, timeout: float) -> int:
        """How many of `count` samples from `position` on may be sent now."""
        counts, target = self._rings.counts, self._rings.route.target
        return self._rings.wait(
            lambda: math.ceil((counts.played + target) / self._ratio) - position, count, timeout
        )

    def fade_out(self, position: int) -> int:
        """Fade from `position` on, or as soon as may be. Returns where all is silent."""
        counts = self._rings.counts
        start = max(math.ceil(position * self._ratio), counts.played)
        counts.silent_at = start + self._rings.route.fade
        return math.ceil(counts.silent_at / self._ratio)


class Playback:
    """The device leads: samples go to it as they are."""

    def __init__(self, rings: Rings) -> None:
        self._rings = rings
        self.overruns = 0
        self.ppm: float | None = None

    @property
    def queued(self) -> int:
        return self._rings.counts.queued

    def write(self, x: np.ndarray) -> None:
        counts = self._rings.counts
        self._rings.playback.write(counts.written, x)
        counts.written += len(x)

    def drain(self) -> None:
        """Wait until the last sample, and the fade after it, have left the device."""
        counts, route = self._rings.counts, self._rings.route
        counts.ended = 1
        deadline = time.monotonic() + DRAIN_SECONDS + 2 * route.target / route.rate
        while counts.played < counts.written:
            if counts.lost or time.monotonic() > deadline:
                return
            time.sleep(DRAIN_STEP_SECONDS)
        if counts.written:
            time.sleep((route.fade + route.block + counts.output_latency) / route.rate)


class BridgedPlayback(Playback):
    """Another clock leads: samples are resampled so that the ring's level stays at its target."""

    def __init__(self, rings: Rings, now_ns: Callable[[], int] = time.monotonic_ns) -> None:
        from unsmear.devices.drift_resampler import ClockBridge

        super().__init__(rings)
        self._now_ns = now_ns
        self._bridge = ClockBridge(rings.route.rate, len(rings.route.outputs))
        # The resampler's delay would move the start and the end out of the callback's own fades.
        self._splicer = Splicer(len(rings.route.outputs), rings.route.fade)
        self._splicer.mark_break()
        self._level = 0.0
        self._underruns = -1  # the start is like the end of a stall
        self._recovering = 0.0

    @property
    def queued(self) -> int:
        return round(self._level + self._bridge.delay)

    def write(self, x: np.ndarray) -> None:
        counts, route = self._rings.counts, self._rings.route
        start = max(counts.played, counts.discarded)
        ahead = route.block - self._rings.since_tick(self._now_ns())
        self._level = counts.written + len(x) - start + ahead
        excess = self._level - route.target
        if counts.underruns != self._underruns or excess > route.target:
            self._underruns, self._recovering = counts.underruns, RECOVERY_SECONDS * route.rate
        if self._recovering > 0:
            self._recovering -= len(x)
            self._bridge.hold()
            if excess > route.block / 8:
                counts.discarded = min(start + round(excess), counts.written)
                self.overruns += self._underruns > 0 or excess > route.target
                self._level = route.target
            excess = 0
        y = self._bridge.process(self._splicer.join(x), excess)
        self.ppm = self._bridge.ppm
        super().write(np.clip(y, -1, 1))  # resampling can overshoot between samples

    def drain(self) -> None:
        route = self._rings.route
        held = np.zeros((self._bridge.delay + route.fade, len(route.outputs)), np.float32)
        self._splicer.mark_break()
        super().write(np.clip(self._bridge.process(self._splicer.join(held), 0), -1, 1))
        super().drain()
