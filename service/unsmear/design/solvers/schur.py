"""Schur's recursion by halves (Ammar and Gragg): Levinson's result in O(n log^2 n)."""

import numpy as np
import scipy

from unsmear.design import progress

# Below this many steps, FFTs cost more than they save.
_STEP_BY_STEP = 128


class IndefiniteError(ArithmeticError):
    """The matrix is not positive definite, as far as double precision can tell."""


def first_inverse_column(column: np.ndarray) -> np.ndarray:
    """`T^-1 e0` for the positive definite Hermitian Toeplitz matrix with this first column."""
    size = len(column)
    lattice = _lattice(np.stack([column[1:], column[:-1]]), 0, size)
    predictor = lattice[0, 0].copy()
    predictor[1:] += lattice[0, 1, :-1]
    power = np.vdot(column, predictor).real
    if not power > 0:
        raise IndefiniteError
    return predictor / power


def _lattice(errors: np.ndarray, done: int, total: int) -> np.ndarray:
    """The 2 x 2 matrix of polynomials for as many lattice stages as `errors` has columns.

    The rows of `errors` are the forward and backward prediction errors' correlations with the
    signal, from the first lag that the stages so far have not cancelled.
    """
    count = errors.shape[1]
    if count <= _STEP_BY_STEP:
        progress.report(done / total)
        return _short_lattice(errors)
    is_complex = np.iscomplexobj(errors)
    forth, back = (
        (scipy.fft.fft, scipy.fft.ifft) if is_complex else (scipy.fft.rfft, scipy.fft.irfft)
    )
    size, half = scipy.fft.next_fast_len(count + 1, real=not is_complex), count // 2
    early = forth(_lattice(errors[:, :half], done, total), size)
    left = back(np.einsum("ijf,jf->if", early, forth(errors, size)), size)[:, half:count]
    late = forth(_lattice(left, done + half, total), size)
    return back(np.einsum("ijf,jkf->ikf", late, early), size)[..., : count + 1]


def _short_lattice(errors: np.ndarray) -> np.ndarray:
    # Each row holds its two polynomials and then its errors, so that one product moves them all.
    width = errors.shape[1] + 1
    state = np.hstack([np.zeros((2, 2 * width)), errors])
    state[0, 0] = state[1, width] = 1
    forward, backward = state
    for lag in range(2 * width, state.shape[1]):
        miss, power = forward.item(lag), backward.item(lag).real
        if not abs(miss) < power:
            raise IndefiniteError
        reflection = -miss / power
        turned = reflection.conjugate() * forward
        turned += backward
        forward += reflection * backward
        backward[1:] = turned[:-1]
        backward[0] = 0
    return state[:, : 2 * width].reshape(2, 2, width)
