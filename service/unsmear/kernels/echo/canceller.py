"""One channel of an echo canceller: bulk delay, linear filter, suppressor and guard."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from unsmear.kernels.echo.delay_controller import DelayController
from unsmear.kernels.echo.fdaf import SIZE
from unsmear.kernels.echo.kalman_filter import KalmanFilter
from unsmear.kernels.echo.output_guard import GUARD_SIZE, guard
from unsmear.kernels.echo.suppressor import EchoSuppressor

# Up to this many samples of a block are wild if they are 40 dB above its others and recent peaks.
_WILD_COUNT, _WILD = 4, 100.0
# The share of those peaks kept at each block.
_PEAK_KEEP = 0.999


@dataclass(frozen=True)
class Options:
    """As `fdaf`'s settings, with durations in samples. `step` 0 learns nothing."""

    rate: float
    step: float
    track_drift: bool
    max_delay: int
    give_error: bool
    #: Samples between the suppressor's frames.
    hop: int
    suppress: bool


class _Recent:
    """The last `length` samples of a signal, in one piece."""

    def __init__(self, length: int) -> None:
        self._length = self._end = length
        self._line = np.zeros(length + max(length // 2, 4 * SIZE))

    @property
    def samples(self) -> np.ndarray:
        return self._line[self._end - self._length : self._end]

    def add(self, x: np.ndarray) -> None:
        if self._end + len(x) > len(self._line):
            self._line[: self._length], self._end = self.samples, self._length
        self._line[self._end : self._end + len(x)] = x
        self._end += len(x)

    def fill(self, x: np.ndarray) -> None:
        count = min(len(x), self._length)
        self.samples[self._length - count :] = x[len(x) - count :]


class EchoCanceller:
    """Filtering goes sample by sample. All else is at the ends of blocks, however they arrive."""

    def __init__(self, taps: np.ndarray, delay: int, options: Options) -> None:
        self._options, hop = options, options.hop
        self.kalman = KalmanFilter(taps, options.rate, options.step, options.track_drift)
        self.aligner = DelayController(self.kalman, 4 * hop, options.max_delay, delay)
        span = max(options.max_delay, delay) + len(taps)
        self._suppressor = EchoSuppressor(hop, options.rate, span) if options.suppress else None
        self._lag = 2 * hop - 1 if options.suppress else 0
        self._window = min(round(options.rate / 10), 2**16)
        guarded = self._window // 4 + SIZE
        lengths = {
            "far": self.aligner.reach,
            "microphone": max(self.aligner.heard, guarded + self._lag),
            "estimate": self.aligner.hop + 1,
            "output": guarded,
        }
        self._recent = {name: _Recent(length) for name, length in lengths.items()}
        self._far, self._microphone, self._estimate, self._output = self._recent.values()
        self._position = 0
        self._guard, self._peaks = np.zeros(GUARD_SIZE), np.zeros(2)

    def process(self, x: np.ndarray, d: np.ndarray, y: np.ndarray, output: np.ndarray) -> int:
        """Fill `y` with the estimate, and `output` if it is the error. Counts divergences."""
        done = divergences = 0
        while done < len(x):
            count = min(len(x) - done, SIZE - self._position % SIZE)
            span = slice(done, done + count)
            divergences += self._advance(x[span], d[span], y[span])
            if self._options.give_error:
                output[span] = self._error(d[span], y[span])
            done += count
        return divergences

    def warm(self) -> None:
        """Compile every kernel. Changes no state."""
        self.kalman.warm()
        EchoSuppressor.warm()
        guard(np.zeros(1), np.zeros(1), 0, 0, np.zeros(GUARD_SIZE))

    def adopt(self, old: "EchoCanceller", keep_taps: bool, keep_delay: bool) -> None:
        self._position, self._guard, self._peaks = (
            old._position,
            old._guard.copy(),
            old._peaks.copy(),
        )
        for name, recent in self._recent.items():
            recent.fill(old._recent[name].samples)
        self.kalman.adopt(old.kalman, keep_taps)
        if keep_delay:
            self.aligner.delay = min(old.aligner.delay, self.aligner.longest)
        if self.aligner.delay != old.aligner.delay:
            self.kalman.refill(self.aligner.before_filter(self._far.samples))
        if keep_taps and old.aligner.kept_taps.any():
            self.aligner.keep()
            self.aligner.searching = old.aligner.searching
        if self._options.max_delay == old._options.max_delay:
            _restore(self.aligner.finder, _saved(old.aligner.finder))
        if self._suppressor and old._suppressor:
            _restore(self._suppressor, _saved(old._suppressor))

    def save(self) -> dict[str, Any]:
        return {
            **self.kalman.save(),
            "around": {
                "recent": {name: recent.samples.copy() for name, recent in self._recent.items()},
                "position": self._position,
                "guard": self._guard.copy(),
                "peaks": self._peaks.copy(),
                **{name: _saved(part) for name, part in self._parts().items()},
            },
        }

    def load(self, state: dict[str, Any]) -> None:
        self.kalman.load(state)
        if "around" not in state:  # saved when there was only the Kalman filter
            self._position = state["position"]
            self._far.fill(self.kalman.held_input())
            return
        state = state["around"]
        for name, recent in self._recent.items():
            recent.fill(state["recent"][name])
        self._position, self._guard[:], self._peaks[:] = (
            state[key] for key in ("position", "guard", "peaks")
        )
        for name, part in self._parts().items():
            _restore(part, state[name])

    def _parts(self) -> dict[str, Any]:
        parts = {"aligner": self.aligner, "finder": self.aligner.finder}
        return {**parts, "suppressor": self._suppressor} if self._suppressor else parts

    def _advance(self, x: np.ndarray, d: np.ndarray, y: np.ndarray) -> int:
        kalman, aligner, options = self.kalman, self.aligner, self._options
        self._far.add(x)
        self._microphone.add(d)
        far, microphone = self._far.samples, self._microphone.samples
        delayed = far[: len(far) - aligner.delay]
        kalman.filter(delayed[-len(x) :], d, y)
        self._estimate.add(y)
        self._position += len(x)
        if self._position % SIZE:
            return 0
        estimate, learns = self._estimate.samples, options.step > 0
        spoilt = learns and self._drop_wild(far[-SIZE:], 0) | self._drop_wild(microphone[-SIZE:], 1)
        if spoilt:
            kalman.refill(aligner.before_filter(far))
            estimate[-SIZE:] = microphone[-SIZE:]
        diverged = kalman.end_block(learn=not spoilt)
        if self._suppressor and self._position % options.hop == 0:
            self._suppressor.add((far, delayed, microphone, estimate), kalman.proven or not learns)
        if learns and self._position % aligner.hop == 0:
            aligner.follow(far, microphone, estimate)
        return diverged

    def _drop_wild(self, block: np.ndarray, which: int) -> bool:
        """Zero a block's wild samples, before they can spoil any level or sum."""
        sizes, peak = np.abs(block), _PEAK_KEEP * self._peaks[which]
        most, wild = sizes.max(), False
        if most > _WILD * peak:
            rest = np.sort(sizes)[-1 - _WILD_COUNT]
            # Clicks in digital silence may be a test signal, unless they dwarf the other end.
            known = rest + peak > 0 or most > _WILD**2 * self._peaks[1 - which] > 0
            if wild := bool(most > _WILD * rest and known):
                block[sizes > _WILD * max(rest, peak)] = 0
                most = rest
        self._peaks[which] = max(peak, most)
        return wild

    def _error(self, d: np.ndarray, y: np.ndarray) -> np.ndarray:
        suppressor, count = self._suppressor, len(d)
        self._output.add(suppressor.output(self._position, count) if suppressor else d - y)
        output = self._output.samples
        if self._options.step:
            microphone = self._microphone.samples[-len(output) - self._lag :]
            guard(output, microphone, count, self._window, self._guard)
        return output[-count:]


def _saved(part: Any) -> dict[str, Any]:
    return {name: copy.copy(getattr(part, name)) for name in part.memory}


def _restore(part: Any, state: dict[str, Any]) -> None:
    for name in part.memory:
        setattr(part, name, copy.copy(state[name]))
