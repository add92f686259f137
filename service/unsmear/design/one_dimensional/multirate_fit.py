"""Fitting a multirate filter to a kernel by alternating least squares (Manduchi and Perona)."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from unsmear.design import progress
from unsmear.design.arguments import Argument, checked, signal_of, whole_number
from unsmear.design.convolution import convolve
from unsmear.design.one_dimensional.multirate_result import (
    MultirateDesign,
    assess,
    centred,
)
from unsmear.design.result import energy
from unsmear.errors import bad_setting

MAX_FACTOR = 256
MAX_LENGTH = 16384
#: The limit on length / factor, which is the size of the systems solved.
MAX_PHASE_LENGTH = 512
MAX_STARTS = 100
MAX_ALIAS_WEIGHT = 1000
DEFAULT_STARTS = 3

# Keeps a system solvable where the fixed filter has no gain.
_RIDGE = 1e-13
_MOST_ROUNDS = 2000
_CONJUGATE_STEPS = 6
#: Microseconds, roughly, that one start may take.
_WORK_A_START = 1e6


class Fit(NamedTuple):
    g: np.ndarray
    h: np.ndarray
    #: The objective after each round.
    history: list[float]
    rounds: int


@checked
def multirate(
    kernel: Annotated[
        ArrayLike, Argument("the impulse response to match: a list or a file", kind="taps")
    ],
    factor: Annotated[int, Argument("one sample in this many is kept", 1, MAX_FACTOR, usual=None)],
    g_length: Annotated[int, Argument("taps before the rate is lowered", usual=None)],
    h_length: Annotated[int, Argument("taps after it is raised again", usual=None)],
    *,
    starts: Annotated[
        int, Argument("starting points to try; the best is kept", 1, MAX_STARTS)
    ] = DEFAULT_STARTS,
    alias_weight: Annotated[
        float, Argument("extra weight on the error that is aliasing", 0, MAX_ALIAS_WEIGHT)
    ] = 0,
    seed: Annotated[int, Argument("for the starts after the fourth, which are random", 0)] = 0,
) -> MultirateDesign:
    """The filters g and h, around a decimation by `factor`, that best stand for `kernel`.

    Minimises E + alias_weight * mean_i |t_i - mean t|^2, where E = mean_i |t_i - d|^2, d is the
    kernel centred in g_length + h_length - 1 samples, t_i = h * g_i, and g_i is g with only the
    taps whose index is i modulo `factor`. The result's `error` is E.

    The minimum is local. The first three starts are symmetric: a constant g, then two shaped by
    the kernel's spectrum. The fourth is a stretch of the kernel, and the rest are drawn with
    `seed`. The best result is kept.
    """
    taps = kernel_of(kernel, 2 * MAX_LENGTH - 1)
    g_length = whole_number("g_length", g_length, 1, longest_filter(factor))
    h_length = whole_number("h_length", h_length, 1, longest_filter(factor))
    if g_length + h_length <= len(taps):
        raise bad_setting(
            "h_length",
            f"filters of {g_length:,} and {h_length:,} taps cannot span a kernel of {len(taps):,}; "
            f"make g_length + h_length at least {len(taps) + 1:,}, or trim the kernel",
        )
    problem = Problem(taps, factor, g_length, h_length, alias_weight)
    rounds = int(min(max(_WORK_A_START / problem.round_work, 30), _MOST_ROUNDS))
    best = None
    for index, g in enumerate(islice(problem.starts(seed), starts)):
        with progress.part(index, starts):
            fit = problem.descend(g, rounds)
        # A tie goes to the earlier start, so that rounding does not choose between twins.
        if best is None or fit.history[-1] < best.history[-1] * (1 - 1e-6):
            best = fit
    assert best is not None
    return assess(taps, best.g, best.h, factor, best.history)


def kernel_of(kernel: ArrayLike, most: int) -> np.ndarray:
    taps = signal_of("kernel", kernel, most)
    if not 1e-100 < (peak := np.abs(taps).max()) < 1e100:
        raise bad_setting("kernel", f"its largest tap is {peak:.3g}; scale it to be nearer 1")
    return taps


def longest_filter(factor: int) -> int:
    return min(MAX_LENGTH, MAX_PHASE_LENGTH * factor)


class Problem:
    """One choice of factor and lengths, with the kernel scaled to unit energy.

    E is the same with g and h exchanged, so one solver serves both. With one filter fixed, taps
    of the other interact only if they are a multiple of the factor apart: the normal equations
    fall into one small Toeplitz system, shared by every phase.
    """

    def __init__(
        self, kernel: np.ndarray, factor: int, g_length: int, h_length: int, weight: float = 0
    ) -> None:
        self.target = centred(kernel / np.linalg.norm(kernel), g_length + h_length - 1)
        self.factor, self.g_length, self.h_length, self.weight = factor, g_length, h_length, weight
        sizes = np.array([g_length, h_length]) / factor
        work = 80 + 0.08 * len(self.target) + (0.015 * sizes**2 + 3e-5 * sizes**3).sum()
        #: Microseconds, roughly, that a round takes. Limits use this, so that results repeat.
        self.round_work = work * (2.5 if kernel.dtype.kind == "c" else 1) * (5 if weight else 1)

    def starts(self, seed: int) -> Iterator[np.ndarray]:
        yield np.ones(self.g_length, self.target.dtype)
        yield from self.shaped_starts()
        random = np.random.default_rng(seed)
        while True:
            # Noise with the kernel's spectrum, so that it starts in the right band.
            noise = random.normal(size=len(self.target) + self.g_length - 1)
            yield convolve(noise, self.target)[len(self.target) - 1 :][: self.g_length]

    def shaped_starts(self) -> Iterator[np.ndarray]:
        """Half the kernel's gain in dB; a tone at its peak; and its own strongest stretch."""
        target, length = self.target, self.g_length
        size = 1 << (4 * len(target)).bit_length()
        gain = np.abs(np.fft.fft(target, size))
        times, window = np.arange(length) - (length - 1) / 2, np.hanning(length + 2)[1:-1]
        root = np.fft.ifft(np.sqrt(gain) * np.exp(2j * np.pi * np.fft.fftfreq(size) * times[0]))
        tone = np.exp(2j * np.pi * gain.argmax() / size * times)
        for shape in (root[:length], tone):
            if target.dtype.kind != "c":
                # At half the rate, an even length leaves only the antisymmetric part.
                shape = shape.real if 2 * energy(shape.real) > energy(shape.imag) else shape.imag
            yield window * shape
        totals = np.cumsum(np.r_[0, np.abs(target) ** 2])
        yield target[(totals[length:] - totals[:-length]).argmax() :][:length]

    def descend(self, g: np.ndarray, rounds: int, goal: float = 0) -> Fit:
        """Alternate from `g` until the objective settles, or reaches `goal` or plainly will not.

        Plain alternation crawls along a valley, so each round starts beyond the last one's result.
        A round that comes out worse is dropped, so the objective never rises.
        """
        g, h, value = self._round(g, np.zeros(self.h_length, g.dtype))
        history, previous, run, done = [value], g, 0, 1
        while done < rounds and value > goal:
            done += 1
            progress.report(done / rounds)
            new_g, new_h, new_value = self._round(g + run / (run + 3) * (g - previous), h)
            if not new_value < value:
                if run == 0:
                    break
                run = 0
                continue
            previous, g, h, value, run = g, new_g, new_h, new_value, run + 1
            history.append(value)
            if len(history) > 20:
                pace = math.log(history[-21] / value) / 20
                if pace < 1e-8 or (goal and pace * (rounds - done) < math.log(value / goal)):
                    break
        return Fit(g, h, history, done)

    def _round(self, g: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        h, _ = self._best_partner(g, h)
        if not h.any():  # g misses the kernel altogether
            return g, h, 1.0
        g, value = self._best_partner(h, g)
        return g, h, max(value, 1e-16)

    def _best_partner(self, fixed: np.ndarray, now: np.ndarray) -> tuple[np.ndarray, float]:
        """The other filter, given one of the two, and the objective that they reach."""
        factor, length = self.factor, len(now)
        mirror = fixed[::-1].conj()
        wanted = convolve(self.target, mirror)[len(fixed) - 1 :][:length]
        lags = _resized(convolve(fixed, mirror)[len(fixed) - 1 :], length)
        ridge = _RIDGE * lags[0].real
        column = lags[::factor].copy()
        column[0] += ridge
        places = np.arange(len(column))
        matrix = _two_sided(column)[places[:, None] - places + len(column) - 1]
        if self.weight:
            # The aliasing term couples the phases, but the system stays Toeplitz.
            coupled = -self.weight / factor * lags
            coupled[::factor] += (1 + self.weight) * lags[::factor]
            coupled[0] += ridge
            taps, left = self._refine(_two_sided(coupled), matrix, wanted, now)
            wanted = wanted + left
        else:
            taps = self._solve_phases(matrix, wanted)
        return taps, 1 - (np.vdot(taps, wanted).real + ridge * energy(taps)) / factor

    def _solve_phases(self, matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        factor, size = self.factor, len(matrix)
        sides = np.zeros((size, factor + 1), wanted.dtype)
        sides[:, :-1] = _resized(wanted, size * factor).reshape(size, factor)
        sides[-1, -1] = 1
        solved = np.linalg.solve(matrix, sides)
        # Phases that are a tap short: hold that tap at zero, with the inverse's last column.
        short = solved[:, len(wanted) - (size - 1) * factor : -1]
        short -= solved[:, -1:] * (short[-1] / solved[-1, -1])
        return solved[:, :-1].ravel()[: len(wanted)]

    def _refine(
        self, lags: np.ndarray, matrix: np.ndarray, wanted: np.ndarray, taps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Conjugate gradients from `taps`, preconditioned by the unweighted system.

        Returns the taps and the residual. The condition number is at most 1 + weight.
        """

        def times(x: np.ndarray) -> np.ndarray:
            return convolve(lags, x)[len(x) - 1 :][: len(x)]

        left, direction, before = wanted - times(taps), np.zeros_like(taps), 1.0
        for _ in range(_CONJUGATE_STEPS):
            step = self._solve_phases(matrix, left)
            size = np.vdot(left, step).real
            direction = step + size / before * direction
            image = times(direction)
            if size < 1e-18 or (curvature := np.vdot(direction, image).real) <= 0:
                break
            taps, left = taps + size / curvature * direction, left - size / curvature * image
            before = size
        return taps, left


def _two_sided(lags: np.ndarray) -> np.ndarray:
    return np.concatenate([lags[:0:-1].conj(), lags])


def _resized(x: np.ndarray, length: int) -> np.ndarray:
    resized = np.zeros(length, x.dtype)
    resized[: len(x)] = x[:length]
    return resized
