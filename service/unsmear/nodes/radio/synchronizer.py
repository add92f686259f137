"""A symbol synchronizer on a stream: it looks ahead to acquire, and then tracks.

It works in hops that depend only on the signal, so blocks may be cut anywhere. Each symbol is
held until `Layout.ahead` samples after its time, which makes the delay constant.
"""

import copy
import math
from collections import deque
from typing import Any

import numpy as np

from unsmear.design.modulations import pulse_at
from unsmear.kernels.filters.fft import twiddles_for
from unsmear.kernels.filters.polyphase import Polyphase
from unsmear.kernels.radio import acquisition, hops
from unsmear.kernels.radio import tracking as t
from unsmear.kernels.radio.slicer import packed_slicer
from unsmear.kernels.simd.vectors import aligned_zeros
from unsmear.nodes.radio.synchronizer_layout import HOP, Layout

#: Input samples taken at a time.
_PIECE = 8192
#: Symbols that are kept to be shown.
_SHOWN = 4096
_MEMORY = ("samples", "start", "state", "held", "times", "sums", "counts")


class Synchronizer:
    def __init__(
        self, layout: Layout, rolloff: float, most: float, outputs: int, dtype: np.dtype
    ) -> None:
        """`most` is the largest carrier offset, in cycles a symbol; `outputs` samples a symbol."""
        self._layout, self._most, step = layout, most, layout.step
        self._front = Polyphase(layout.front_taps(), layout.up, layout.down, dtype, 1)
        self._filters = layout.up != layout.down
        self._half = half = math.ceil(layout.span * step / 2)
        #: Samples kept before the next symbol's, for the filter and for moving back in time.
        self._margin = half + math.ceil(step) + 4
        gaps = np.abs(layout.points[:, None] - layout.points)
        self._gap = min(gaps[gaps > 0].min(), 1.5)
        slope, reach = math.pi**2 * max(rolloff, 0.1) / 2, math.tau * (1.2 * most + 0.01)
        own = step, slope, reach, 0.07 * self._gap, layout.order, layout.spin, outputs
        single, watches = np.dtype(np.float32), len(layout.points) == layout.order == 2
        self._tables = hops.Tables(
            (pulse_at(np.arange(-half, half + 1) / step, rolloff) / step).astype(
                np.finfo(dtype).dtype
            ),
            np.hstack([own, packed_slicer(layout.points)]),
            acquisition.line_weights(layout.points, layout.order),
            np.array(layout.preamble, complex),
            twiddles_for(hops.WATCH_SIZE, single)[: None if watches and most <= 0.5 else 0],
            aligned_zeros((4 * hops.WATCH_SIZE,), single),
            np.array([HOP, layout.block, self._margin, layout.ahead], np.int64),
        )
        self._packed = tuple(self._tables)
        # Room for all the symbols that one piece can bring.
        room = 2 * HOP + math.ceil(1.1 * _PIECE / layout.spacing)
        self._symbols, self._times = np.zeros((room, outputs), dtype), np.zeros(room)
        self._shown: deque[np.ndarray] = deque(maxlen=_SHOWN // HOP)

        #: The samples from index `start` on.
        self.samples = np.zeros(layout.ahead + self._margin, dtype)
        self.start, self.state = -len(self.samples), np.zeros(t.STATE_SIZE)
        self.state[[t.BASE, t.STEP, t.JITTER]] = -layout.ahead, step, 0.1
        self.state[[t.BANDWIDTH, t.QUIET]] = 0.0175 * self._gap, bool(layout.preamble)
        #: Symbols that are not yet due, and the index of each one's sample.
        self.held, self.times = self._symbols[:0].copy(), np.zeros(0)
        #: While locked, fading sums: of symbols, the error, |y|^2, |y|^4, frequency and step.
        self.sums = np.zeros(6)
        #: Acquisitions, symbols while locked, and all symbols.
        self.counts = np.zeros(3, np.int64)

    @property
    def locked(self) -> bool:
        return bool(self.state[t.LOCKED])

    def process(self, x: np.ndarray) -> np.ndarray:
        """`x` is `(samples, 1)`. Returns the symbols that have fallen due, likewise."""
        if len(x) > _PIECE:
            return np.concatenate(
                [self.process(x[n : n + _PIECE]) for n in range(0, len(x), _PIECE)]
            )
        state, spent = self.state, int(self.state[t.BASE]) - self._margin - self.start
        new = self._front.process(x) if self._filters else x
        self.samples, self.start = (
            np.concatenate([self.samples[spent:], new[:, 0]]),
            self.start + spent,
        )
        due, tried = self.start + len(self.samples) - self._layout.ahead, False
        while due > state[t.BASE]:
            if self._layout.preamble:
                self._hop_among_bursts()
                continue
            self._hold(hops.follow(self._memory(), self._packed, self._symbols, self._times, tried))
            if tried := bool(due > state[t.BASE]):
                self._acquire()
        count = self.times.searchsorted(due)
        y, self.held, self.times = self.held[:count], self.held[count:], self.times[count:]
        return y.reshape(-1, 1).copy()

    def locked_symbols(self) -> np.ndarray:
        """The latest that came while it was locked."""
        symbols = np.concatenate([self.held[:0], *self._shown])[-_SHOWN:, 0]
        return symbols[symbols != 0]

    def warm(self) -> None:
        """Compile every kernel. Changes no state."""
        self._front.process(self.samples[:0, None])
        state, room = self.state.copy(), (self._symbols[:0], self._times[:0])
        memory = self.samples, self.start, state, self.sums, self.counts
        y, _ = self._matched(1, 0.0)
        hops.move_to(state, 0, -1e18)
        t.timing_line(y, 0.0, t.energy_of(y) + 1, 0, 0)
        t.carrier_line(t.interpolate(y, 0.0, 0.0, 0), self._tables.weights, 1)
        if self._layout.preamble:
            hops.hop((*memory[:2], self.state.copy(), *memory[3:]), self._packed, *room)
            t.differential_match(y, self._tables.preamble[:0], 1.0, 0)
        else:
            hops.follow(memory, self._packed, *room, False)

    def save(self) -> dict[str, Any]:
        own = {name: copy.copy(getattr(self, name)) for name in _MEMORY}
        return {**own, "front": self._front.save()}

    def load(self, state: dict[str, Any]) -> None:
        vars(self).update({name: copy.copy(state[name]) for name in _MEMORY})
        self._front.load(state["front"])

    def _memory(self) -> tuple[Any, ...]:
        return self.samples, self.start, self.state, self.sums, self.counts

    def _hold(self, count: int) -> None:
        if count:
            self.held = np.concatenate([self.held, self._symbols[:count]])
            self.times = np.concatenate([self.times, self._times[:count]])
            if self.state[t.LOCKED]:
                self._shown.append(self.held[-count:])

    def _window(self, symbols: int) -> np.ndarray:
        span = symbols * self._layout.step
        return hops.window(self.samples, self.start, self.state, self._margin, span)

    def _matched(self, symbols: int, frequency: float) -> tuple[np.ndarray, float]:
        """The matched filter's output about a carrier, and the next symbol's time in it."""
        turn, time = frequency / self._layout.step, self._margin + self.state[t.TIME]
        return t.match(self._window(symbols), self._tables.taps, turn, time), time - self._half

    def _acquire(self) -> None:
        layout, state = self._layout, self.state
        coarse = acquisition.coarse_frequency(
            self._window(layout.block), layout.step, layout.order, self._most
        )
        if coarse is None:
            return
        y, time = self._matched(layout.block, math.tau * coarse)
        line = self._tables.weights, layout.order
        reach = self._most + abs(coarse) + 0.01
        found = acquisition.blind(y, time, layout.step, layout.block, line, reach, layout.spin)
        if found is None or found.onset >= HOP + layout.block // 32:
            return
        apart = math.tau * (coarse + found.frequency) - state[t.FREQUENCY]
        if self.locked and abs(apart) < 0.5 / layout.order and state[t.GAIN] < 4 * found.gain:
            return  # it is the signal that is being followed
        # Of the phases that look alike, the nearest: the signal may never have gone.
        alike = math.tau / layout.order
        phase = found.phase + math.tau * coarse * (found.time - time) / layout.step - state[t.SPUN]
        phase += alike * round((state[t.PHASE] - phase) / alike)
        self._begin(found._replace(frequency=coarse + found.frequency, phase=phase), state[t.BASE])

    def _begin(self, found: acquisition.Estimate, base: float) -> None:
        state = self.state
        hops.move_to(state, int(base) - self._margin + self._half, found.time)
        state[[t.STEP, t.PHASE, t.GAIN]] = found.step, found.phase, found.gain
        state[[t.FREQUENCY, t.AGE, t.LAG]] = math.tau * found.frequency, -found.onset, 0
        state[[t.BANDWIDTH, t.LEARNS, t.LEVEL, t.QUIET]] = 0.0175 * self._gap, 1, 1, 0
        state[[t.LOCKED, t.STRENGTH]] = 1, 2 * hops.LOCKED
        state[[t.RIVAL, t.USUAL, t.TIMING_AGE]] = 0
        self.counts[0] += 1

    def _hop_among_bursts(self) -> None:
        layout, state, preamble = self._layout, self.state, self._tables.preamble
        base, step, ahead, coarse = state[t.BASE], layout.step, HOP + 2 * len(preamble), 0.0
        if self._most > 0.25:
            coarse = acquisition.coarse_frequency(self._window(ahead), step, 4, self._most) or 0.0
        y, time = self._matched(ahead, math.tau * coarse)
        # Not the burst that has just begun, again.
        skipped = max(len(preamble) / 2 - state[t.AGE], 0) if self.locked else 0
        first = round(time + (skipped - 0.5) * step)
        span = range(first, first + round((HOP + 0.5) * step))
        sure = acquisition.SURE * (1.5 if self.locked else 1.1)
        found = acquisition.by_preamble(y, span, step, preamble, self._most + abs(coarse), sure)
        before = HOP if found is None else max(round((found.time - time) / state[t.STEP]), 0)
        count = min(before, HOP)
        hops.hop(self._memory(), self._packed, self._symbols[:count], self._times[:count])
        self._hold(count)
        if found is None or before > HOP:
            return
        if self.locked or not count:  # two zeros mark a start, so make some
            self._symbols[:2], self._times[:2] = 0, state[t.BASE]
            self._hold(2)
        phase = found.phase + math.tau * coarse * (found.time - time) / step
        self._begin(found._replace(frequency=coarse + found.frequency, phase=phase), base)
        state[t.SPUN] = np.angle(-(preamble[0] ** 4)) / 4 if layout.spin else 0
        if found.echo > self._gap**2 / 16:  # decisions would mislead; an equalizer has to follow
            state[[t.BANDWIDTH, t.LEARNS]] = t.NARROWEST, 0
