"""Searching factor and lengths for the cheapest multirate filter that reaches an SNR."""

import math
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from unsmear.design import progress
from unsmear.design.arguments import Argument, checked
from unsmear.design.one_dimensional.multirate_fit import (
    MAX_FACTOR,
    Fit,
    Problem,
    kernel_of,
    longest_filter,
)
from unsmear.design.one_dimensional.multirate_result import MultirateDesign, assess
from unsmear.design.result import FirDesign

MAX_KERNEL = 8192
MIN_SNR_DB, MAX_SNR_DB = 1, 120

#: Microseconds, roughly, after which no further size is tried. Counted, so that results repeat.
_WORK = 3e6
_ROUNDS = 150
_MOST_FACTORS = 32
#: Sizes tried first, as multiples of the least that spans the kernel.
_STRETCHES = (1.5, 3, 6)
#: g's share of the taps. E is the same with g and h exchanged, so none is over a half.
_SHARES = (0.5, 0.35, 0.2)


@checked
def cheapest_multirate(
    kernel: ArrayLike,
    snr_db: Annotated[
        float,
        Argument("search for the cheapest design this close", MIN_SNR_DB, MAX_SNR_DB, usual=None),
    ],
) -> MultirateDesign | FirDesign:
    """The design of least cost, (g_length + h_length) / factor, found to reach `snr_db`.

    If none costs less than the kernel's own length, the result is the kernel as a plain FIR.
    The kernel may have up to 8,192 taps, and the search does a few seconds' work at most.
    """
    taps = kernel_of(kernel, MAX_KERNEL)
    search = _Search(taps, 10 ** (-snr_db / 10))
    search.run()
    progress.report(1)
    if search.best is None:
        return FirDesign(taps=taps, error=0.0, delay=int(np.abs(taps).argmax()))
    return search.best


def least_error(kernel: np.ndarray, factor: int) -> float:
    """E / |d|^2 for endless filters: of the frequencies that fold together, only one can pass."""
    bins = 1 << max(6, (8 * len(kernel) // factor).bit_length())
    power = (np.abs(np.fft.fft(kernel, bins * factor)) ** 2).reshape(factor, bins)
    return float(1 - power.max(axis=0).sum() / power.sum())


class _Search:
    """Branch and bound: a factor is looked into only if it can beat the best cost so far."""

    def __init__(self, kernel: np.ndarray, goal: float) -> None:
        self.kernel, self.goal = kernel, goal
        self.best: MultirateDesign | None = None
        self._cost = float(len(kernel))
        self._least_total = len(kernel) + 1
        self._work = 0.0

    def run(self) -> None:
        factors = self._factors()
        for stretch in _STRETCHES:
            for factor in factors:
                self._shorten(factor, round(stretch * self._least_total), _SHARES[0])
        for share in _SHARES[1:]:
            nearest = self.best.factor if self.best else 0
            for factor in sorted(factors, key=lambda factor: abs(factor - nearest)):
                self._shorten(factor, _STRETCHES[-1] * self._least_total, share)

    def _factors(self) -> list[int]:
        """Those that aliasing does not rule out: a coarse sweep downwards, then the gaps."""
        errors = {m: least_error(self.kernel, m) for m in range(MAX_FACTOR, 1, -1)}
        able = [m for m, error in errors.items() if error < self.goal and m <= 2 * len(self.kernel)]
        if len(able) > _MOST_FACTORS:
            ranks = len(able) - np.geomspace(len(able), 1, 4 * _MOST_FACTORS).round().astype(int)
            able = [able[rank] for rank in np.unique(ranks)]
        return able[::4] + able[2::4] + able[1::2]

    def _shorten(self, factor: int, most: int, share: float) -> None:
        """If a total length that beats the best reaches the goal, bisect for the least one."""
        high = min(most, math.ceil(self._cost * factor - 1e-9) - 1)
        high = min(high, int(longest_filter(factor) / (1 - share)) - 1)
        low = self._least_total - 1
        if high <= low or (fit := self._attempt(factor, high, share)) is None:
            return
        middle = low + 1  # often enough for a kernel whose ends are faint
        while high - low > max(1, high // 200):
            if shorter := self._attempt(factor, middle, share):
                high, fit = middle, shorter
            else:
                low = middle
            middle = (low + high) // 2
        design = assess(self.kernel, fit.g, fit.h, factor, fit.history)
        if 10 ** (-design.snr_db / 10) <= self.goal:
            self.best, self._cost = design, high / factor

    def _attempt(self, factor: int, total: int, share: float) -> Fit | None:
        g_length = max(1, int(total * share))
        problem = Problem(self.kernel, factor, g_length, total - g_length)
        goal = self.goal * 0.999  # room for the rounding of single precision
        for g in problem.shaped_starts():
            rounds = int(min(_ROUNDS, (_WORK - self._work) / problem.round_work))
            if rounds < 1:
                break
            with progress.listening(lambda share: None):
                fit = problem.descend(g, rounds, goal)
            self._work += fit.rounds * problem.round_work
            progress.report(self._work / _WORK)
            if fit.history[-1] <= goal:
                return fit
        return None
