"""Least-squares taps from correlations that were gathered with forgetting."""

import math
from typing import NamedTuple

import numpy as np

# Ridges, as shares of the input's energy. A larger one is tried if rounding defeats the last.
_RIDGES = (1e-11, 1e-8, 1e-5, 1e-2)
# Sums that silence has worn down this far are losing terms to underflow.
_WORN_OUT = 1e-280


class Correlations(NamedTuple):
    """Sums over `samples` samples, each weighted by forgetting^age. Arrays are indexed by lag i."""

    auto: np.ndarray  #: of conj(x[n - i]) x[n]
    cross: np.ndarray  #: of conj(x[n - i]) d[n]
    energy: float  #: of |d[n]|^2
    first: np.ndarray  #: x[n - i] at the sample before the sums began
    last: np.ndarray  #: x[n - i] at their last sample
    samples: int
    forgetting: float


def best_taps(sums: Correlations, present: np.ndarray) -> np.ndarray:
    """The w that minimises the weighted sum of |d - w * x|^2, or `present` if the sums cannot say.

    The windows at both ends turn the Toeplitz matrix of `auto` into the exact covariance matrix.
    Without them, their error swamps the weak bands of a coloured input.

    A ridge the size of one sample's unexplained error keeps bands with no input from fitting noise.
    """
    length, power = len(present), float(sums.auto[0].real)
    count = _effective_count(sums.samples, sums.forgetting)
    if count < 2 * length or min(power, sums.energy) < _WORN_OUT:
        return present
    with np.errstate(all="ignore"):
        gain = np.sqrt(sums.energy) / np.sqrt(power)
        taps, unexplained = _solve(sums, 0.0)
        noise = unexplained / (count - length)
        # What taps fitted to an unrelated reference explain is chi-squared; this is past its tail.
        chance = (length + 8 * math.sqrt(length) + 30) * noise
        if 1 - unexplained < chance and np.sum(abs(present / gain) ** 2) < chance:
            return present
        if noise > _RIDGES[0]:
            taps, _ = _solve(sums, noise)
        taps *= gain
        return taps if np.abs(taps).max() <= np.finfo(np.float32).max else present


def _effective_count(samples: int, forgetting: float) -> float:
    """How many equally weighted samples would average noise as well."""
    if forgetting == 1:
        return samples
    left = forgetting**samples
    return (1 + forgetting) / (1 - forgetting) * (1 - left) / (1 + left)


def _solve(sums: Correlations, ridge: float) -> tuple[np.ndarray, float]:
    """Taps for an input and a reference of unit energy, and the share that they leave as error."""
    size = math.sqrt(sums.auto[0].real)
    # Scaling lag i by forgetting^(i/2) makes the matrix Toeplitz but for its two ends.
    taper = sums.forgetting ** (np.arange(len(sums.auto)) / 2)
    scale = taper / size
    column, rhs = scale * sums.auto / size, scale * sums.cross / math.sqrt(sums.energy)
    added = sums.forgetting ** (sums.samples / 2) * scale * sums.first.conj()
    removed = scale * sums.last.conj()
    taps = np.empty_like(column)
    from unsmear.kernels.adaptive.wiener import solve_near_toeplitz  # which loads numba

    for least in _RIDGES:
        column[0] = 1 + max(ridge, least)
        if solve_near_toeplitz(column, added, removed, rhs, taps):
            return taper * taps, max(1 - float(np.sum(rhs.conj() * taps).real), 0.0)
    return np.full_like(column, np.nan), 1.0
