"""What a stream's callback does: move samples between the device and the rings."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from unsmear.devices.rings import Rings

#: The share of a block's time that the stages are sure to get between two callbacks.
GRACE = 0.75
GRACE_STEP_SECONDS = 0.0001


class Splicer:
    """Fades from the last sample before a break into whatever follows, so no break clicks."""

    def __init__(self, channels: int, fade: int) -> None:
        self._ramp = (np.arange(1, fade + 1, dtype=np.float32) / fade)[:, None]
        self._held = self._last = np.zeros(channels, np.float32)
        self._done = fade

    def mark_break(self) -> None:
        self._held, self._done = self._last, 0

    def join(self, x: np.ndarray) -> np.ndarray:
        if self._done < len(self._ramp):
            ramp = self._ramp[self._done : self._done + len(x)]
            x = x.copy()
            x[: len(ramp)] = ramp * x[: len(ramp)] + (1 - ramp) * self._held
            self._done += len(ramp)
        if len(x):
            self._last = x[-1].copy()
        return x


class Callback:
    """In a duplex stream each sample has its moment, `target` after its capture, and one that
    misses it is left out: the latency never moves. Otherwise late samples are waited for.
    """

    def __init__(self, rings: Rings, now_ns: Callable[[], int] = time.monotonic_ns) -> None:
        self._rings, self._counts, self._now_ns = rings, rings.counts, now_ns
        route = self._route = rings.route
        self._inputs, self._outputs = _columns(route.inputs), _columns(route.outputs)
        self._splicer = Splicer(len(route.outputs), route.fade)
        self._silence = np.zeros((route.block, len(route.outputs)), np.float32)
        self._grace_ns = round(GRACE * 1e9 * route.block / route.rate)
        self._flowing = self._begun = False

    def __call__(self, heard: np.ndarray | None, out: np.ndarray | None, status: Any) -> None:
        counts = self._counts
        if status:
            counts.input_xruns += status.input_overflow or status.input_underflow
            counts.output_xruns += status.output_underflow or status.output_overflow
        if out is not None:
            out.fill(0)
            self._play(out)
        if heard is not None:
            self._rings.capture.write(counts.captured, heard[:, self._inputs])
            counts.captured += len(heard)
        counts.tick_ns = self._now_ns()
        self._rings.ring()

    def _play(self, out: np.ndarray) -> None:
        counts, route, count = self._counts, self._route, len(out)
        if route.inputs:
            start, needed = counts.captured - counts.skipped - route.target, count
        else:
            start = max(counts.played, counts.discarded)
            # A bridge's target includes the block that the device is playing.
            needed = count if self._flowing or route.leads else route.target - route.block
        ended = counts.ended  # read first: `written` is final once this is set
        if self._begun and not ended and route.leads:
            self._allow_for_bursts(start + needed)
        waiting = counts.written - start
        given = min(count, max(waiting, 0)) if waiting >= needed or ended else 0
        early = min(max(-start, 0), given)  # a duplex stream's first `target` samples
        if given > early:
            if not self._flowing or start != counts.played:
                self._splicer.mark_break()
            x = self._rings.playback.read(start + early, given - early)
            if counts.silent_at:
                left = counts.silent_at - np.arange(start + early, start + given)
                x = x * np.clip(left / route.fade, 0, 1).astype(np.float32)[:, None]
            out[early:given, self._outputs] = self._splicer.join(x)
            self._flowing = self._begun = True
            counts.queued = counts.captured - counts.skipped - start if route.inputs else waiting
        if given < count:
            if self._flowing:
                self._splicer.mark_break()
                counts.underruns += not ended
            self._flowing = False
            out[given:, self._outputs] = self._splicer.join(self._silence[: count - given])
        counts.played = start + (count if route.inputs else given)

    def _allow_for_bursts(self, needed: int) -> None:
        """A host whose period is longer than our block calls several times in a row, and no queue
        of one block could survive that. At an even pace the time is already up, and nothing waits.
        """
        counts = self._counts
        while counts.written < needed and self._now_ns() < counts.tick_ns + self._grace_ns:
            time.sleep(GRACE_STEP_SECONDS)


def _columns(channels: tuple[int, ...]) -> slice | np.ndarray:
    if channels == tuple(range(1, len(channels) + 1)):
        return slice(len(channels))
    return np.array(channels) - 1
