"""Hermitian Toeplitz systems `T x = b`, `T[i, j] = column[i - j]`, with no dense matrix."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy

from unsmear.design import progress
from unsmear.design.convolution import convolve, fft_size
from unsmear.design.solvers.schur import IndefiniteError, first_inverse_column

# Added to the diagonal, as a share of the largest eigenvalue: just above the rounding of an FFT
# product, so that directions which the matrix does not determine stay out of the solution.
_RIDGE = 4e-15
# Up to this size, factorising is no slower than iterating.
_FACTORISE_UP_TO = 16384
_CIRCULANT_STEPS = 150
# A circulant cannot follow a spectrum that spans more than this ratio.
_CIRCULANT_RANGE = 1e9
_REFINING_STEPS = 30
_RESIDUAL = 1e-13
# A least-squares fit ends when this many steps in a row win less than this share of its error.
_STALL_STEPS, _STALL_SHARE = 4, 2e-3


def solve_hermitian(column: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve for a positive semi-definite Toeplitz matrix, real or complex, given its first column.

    A singular matrix gives a finite solution that fits as well as any.
    """
    column, rhs = np.asarray(column), np.asarray(rhs)
    dtype = np.result_type(column, rhs, np.float64)
    if not column[0].real > 0:
        return np.zeros(len(rhs), dtype)
    return Toeplitz(column.astype(dtype)).solve(rhs)


class _Ring:
    """FFTs of one quick size."""

    def __init__(self, least: int, is_complex: bool) -> None:
        self.size = fft_size(least)
        self._forth, self._back = (
            (scipy.fft.fft, scipy.fft.ifft) if is_complex else (scipy.fft.rfft, scipy.fft.irfft)
        )

    def forth(self, values: np.ndarray) -> np.ndarray:
        return self._forth(values, self.size)

    def back(self, spectrum: np.ndarray) -> np.ndarray:
        return self._back(spectrum, self.size)

    def eigenvalues(self, column: np.ndarray) -> np.ndarray:
        """Of the Hermitian circulant that these lags and their mirror image wrap into."""
        return 2 * self.forth(column).real - column[0].real


class Toeplitz:
    """One matrix, for any number of right-hand sides. Complex ones need a complex column.

    A large system is solved by conjugate gradients with FFT products and a circulant
    preconditioner. Spectral nulls stall that; the preconditioner then becomes the matrix's own
    inverse, in the Gohberg-Semencul form. Small systems start there.
    """

    def __init__(self, column: np.ndarray) -> None:
        self._size = len(column)
        self._scale = float(column[0].real)
        self._column = column / self._scale
        self._column[0] = 1
        self._ring = _Ring(2 * self._size - 1, np.iscomplexobj(column))
        # Lags that are zero need no room to wrap in, which makes the products shorter.
        lags = self._column[: np.flatnonzero(self._column)[-1] + 1]
        self._product_ring = _Ring(self._size + len(lags) - 1, np.iscomplexobj(column))
        self._spectrum = self._product_ring.eigenvalues(lags)
        self._ridge = _RIDGE * self._spectrum.max()
        self._first: np.ndarray | None = None

    def solve(self, rhs: np.ndarray, energy: float | None = None) -> np.ndarray:
        """`energy` is |t|^2 where this is the normal equation of a fit to t.

        Given that, a large system stops once the fit's error no longer falls.
        """
        peak = np.abs(rhs).max()
        if peak == 0:
            return np.zeros(self._size, self._column.dtype)
        rhs = (rhs / peak).astype(self._column.dtype)
        is_solved = False
        is_large = self._first is None and self._size > _FACTORISE_UP_TO
        if is_large and (circulant := self._circulant()):
            energy = energy and energy / peak * self._scale / peak
            with progress.part(0, 2):
                x, is_solved = self._iterate(rhs, circulant, _CIRCULANT_STEPS, energy)
            if not is_solved:
                with progress.part(1, 2):
                    self._factorise()
        if not is_solved:
            self._factorise()
            with progress.listening(lambda share: None):
                x, _ = self._iterate(rhs, self._apply_inverse, _REFINING_STEPS)
        progress.report(1)
        return x * (peak / self._scale)

    def sliding_forms(self, sequence: np.ndarray) -> np.ndarray:
        """`b^H T^-1 b` for every window `b[i] = conj(sequence[d - i])`, d = 0, 1, ...

        T^-1 less its own shift down the diagonal has rank two, so each form follows from the
        one before it.
        """
        first = self._factorise()
        steps = np.abs(convolve(sequence, first)) ** 2
        steps[1:] -= np.abs(convolve(sequence, first[::-1].conj())[:-1]) ** 2
        return np.cumsum(steps) / (first[0].real * self._scale)

    def _multiply(self, x: np.ndarray) -> np.ndarray:
        ring = self._product_ring
        return ring.back(ring.forth(x) * (self._spectrum + self._ridge))[: self._size]

    def _circulant(self) -> Callable[[np.ndarray], np.ndarray] | None:
        # Bohman's window has a positive transform that leaks far less than T. Chan's triangle.
        angle = np.pi * np.arange(self._size) / self._size
        window = (1 - angle / np.pi) * np.cos(angle) + np.sin(angle) / np.pi
        ring = _Ring(self._size, np.iscomplexobj(self._column))
        powers = ring.eigenvalues(self._column * window)
        if powers.min() * _CIRCULANT_RANGE < powers.max():
            return None
        gains = 1 / powers
        return lambda x: ring.back(ring.forth(x) * gains)[: self._size]

    def _factorise(self) -> np.ndarray:
        """The first column of the inverse, which determines the rest."""
        while self._first is None:
            column = self._column.copy()
            column[0] += self._ridge
            try:
                self._first = first_inverse_column(column)
            except IndefiniteError:
                if not self._ridge < self._size:
                    raise
                self._ridge *= 30
        return self._first

    @cached_property
    def _generators(self) -> np.ndarray:
        first = self._factorise()
        mirrored = np.concatenate([[0], first[:0:-1].conj()])
        return self._ring.forth(np.stack([first, mirrored]) / math.sqrt(first[0].real))

    def _apply_inverse(self, x: np.ndarray) -> np.ndarray:
        ring, size = self._ring, self._size
        halves = ring.back(self._generators.conj() * ring.forth(x))[:, :size]
        plus, minus = self._generators * ring.forth(halves)
        return ring.back(plus - minus)[:size]

    def _iterate(
        self,
        rhs: np.ndarray,
        precondition: Callable[[np.ndarray], np.ndarray],
        steps: int,
        energy: float | None = None,
    ) -> tuple[np.ndarray, bool]:
        """Preconditioned conjugate gradients: the solution so far, and whether it is final."""
        x, direction, residual = np.zeros_like(rhs), np.zeros_like(rhs), rhs.copy()
        enough = _RESIDUAL**2 * _dot(rhs, rhs)
        previous, gains = 1.0, []
        for step in range(steps):
            progress.report(step / steps)
            guess = precondition(residual)
            alignment = _dot(residual, guess)
            direction = guess + alignment / previous * direction
            image = self._multiply(direction)
            curvature = _dot(direction, image)
            if not curvature > 0 or alignment == 0:
                break
            x += alignment / curvature * direction
            residual -= alignment / curvature * image
            previous = alignment
            gains.append(alignment**2 / curvature)
            if _dot(residual, residual) <= enough:
                return x, True
            if energy and sum(gains[-_STALL_STEPS:]) < _STALL_SHARE * (energy - sum(gains)):
                return x, True
        return x, False


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """The real part of `a^H b`. Not by BLAS, whose threads stall on a busy host."""
    return float(np.einsum("i,i", a.view(np.float64), b.view(np.float64)))
