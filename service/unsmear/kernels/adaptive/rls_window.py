"""The least-squares window of block RLS, which grows until the channel changes and then restarts.

With R the input's covariance and g its correlation with the error, the taps move by R^-1 g, which
makes them the fit to the whole window. Three segments of the stream, end to end, keep their own
sums, so that the oldest can be dropped and the latest tested against the others:

    correlations   (3, 2, length)   by lag: the first column of R, and g for the present taps
    edges          (4, length)      the conjugate input window at each end of each segment
    totals         (3, 3)           energies of the error and the reference; the count of samples

The edges make R the exact covariance matrix, as `wiener.solve_near_toeplitz` describes.
"""

import numpy as np

from unsmear.kernels.adaptive.wiener import solve_near_toeplitz
from unsmear.kernels.jit import large_routine
from unsmear.kernels.simd.vectors import routine

OLDER, NEWER, LATEST = range(3)
AUTO, GRADIENT = range(2)
ERROR, REFERENCE, COUNT = range(3)
Segments = tuple[np.ndarray, np.ndarray, np.ndarray]

# The latest segment ends at a quarter of the window, at this many blocks, or when its error is
# this many times the usual.
_MOST_BLOCKS, _SURPRISE = 64, 8.0
# Drift at a steady rate reaches 3 in both tests for a change, and a filter that is too short 1.
_CHANGE = 2.0
# An error that no taps explain counts as at most this many times the usual (Huber's weighting).
_DISTURBANCE = 100.0
# A window of under this many blocks sheds its start, which may hold the end of a change.
_YOUNG = 32
_MEMORY = 2**20
# As shares of the input's energy. A larger one is tried if rounding defeats the last.
_RIDGES = (1e-11, 1e-8, 1e-5, 1e-2)


@routine
def is_due(totals: np.ndarray, block: int) -> bool:
    count, latest = totals[OLDER, COUNT] + totals[NEWER, COUNT], totals[LATEST, COUNT]
    if latest == 0 or latest >= min(count / 4, _MOST_BLOCKS * block):
        return latest > 0
    return totals[LATEST, ERROR] > _SURPRISE * _usual_error(totals)


@routine
def _usual_error(totals: np.ndarray) -> float:
    """For the latest segment, whether the error is steady or in proportion to the signal."""
    by_count = totals[LATEST, COUNT] / (totals[OLDER, COUNT] + totals[NEWER, COUNT])
    by_level = totals[LATEST, REFERENCE] / (totals[OLDER, REFERENCE] + totals[NEWER, REFERENCE])
    return (totals[OLDER, ERROR] + totals[NEWER, ERROR]) * max(by_count, by_level)


@large_routine
def update(segments: Segments, block: int) -> np.ndarray:
    """End the latest segment. Returns what to add to the taps, by lag."""
    correlations, edges, totals = segments
    length, latest = correlations.shape[2], totals[LATEST]
    change, moved = np.empty_like(edges[0]), np.empty_like(edges[:3])
    gain = _solve(segments, OLDER, change, moved)
    error = totals[OLDER, ERROR] + totals[NEWER, ERROR]
    count = totals[OLDER, COUNT] + totals[NEWER, COUNT]
    if count > 0:
        # Along the joint change: what the latest segment could gain, and the others would lose.
        pull, curve = _dot(change, correlations[LATEST, GRADIENT]), _dot(change, moved[LATEST]).real
        scale = pull / curve if curve > 0 else 0 * pull
        explained, cost = abs(scale) * abs(pull), 0.0
        for k in (OLDER, NEWER):
            cost += abs(scale) ** 2 * _dot(change, moved[k]).real
            cost -= 2 * (np.conj(scale) * _dot(change, correlations[k, GRADIENT])).real
        has_changed = (
            latest[ERROR] > _CHANGE * error * latest[COUNT] / count
            and cost > _CHANGE * error
            and explained > latest[ERROR] * min(0.5, max(0.25, 4 * length / latest[COUNT]))
        )
        # Earlier samples that nothing fits, as before a reference is connected, cost nothing.
        if has_changed or latest[ERROR] > 0.1 * latest[REFERENCE]:
            alone = np.empty_like(change)
            left = latest[ERROR] - _solve(segments, LATEST, alone, moved[:0])
            if has_changed or left < min(1e-3 * latest[ERROR], 1e-2 * latest[REFERENCE]):
                _forget(segments, LATEST + 1)
                return alone
        most = _DISTURBANCE * _usual_error(totals)
        if most > 0 and latest[ERROR] - explained > most:
            _scale(correlations[LATEST, GRADIENT], np.sqrt(most / latest[ERROR]))
            latest[ERROR] = most
            gain = _solve(segments, OLDER, change, moved)

    # What taps fitted to noise explain is chi-squared; this is past its tail.
    noise = (error + latest[ERROR] - gain) / (count + latest[COUNT] - length)
    if gain > (length + 8 * np.sqrt(length) + 30) * noise:
        for k in range(3):
            gradient = correlations[k, GRADIENT]
            fall = 2 * _dot(change, gradient).real - _dot(change, moved[k]).real
            totals[k, ERROR] = max(totals[k, ERROR] - fall, 1e-14 * totals[k, ERROR])
            for i in range(length):
                gradient[i] -= moved[k, i]
    else:
        _scale(change, 0.0)
    _merge(segments, LATEST)
    older, newer = totals[OLDER], totals[NEWER]
    is_outgrown = newer[COUNT] >= 2 * older[COUNT] and newer[REFERENCE] >= 2 * older[REFERENCE]
    if (is_outgrown and older[COUNT] + newer[COUNT] < _YOUNG * block) or (
        newer[COUNT] >= _MEMORY and newer[REFERENCE] >= older[REFERENCE] / 4
    ):
        _forget(segments, NEWER)
        _merge(segments, NEWER)
    return change


@large_routine
def _merge(segments: Segments, k: int) -> None:
    """Add segment k to the one before, and leave it empty."""
    correlations, edges, totals = segments
    for i in range(edges.shape[1]):
        edges[k, i] = edges[k + 1, i]
        for row in (AUTO, GRADIENT):
            correlations[k - 1, row, i] += correlations[k, row, i]
            correlations[k, row, i] = 0
    for i in range(3):
        totals[k - 1, i] += totals[k, i]
        totals[k, i] = 0


@large_routine
def _forget(segments: Segments, count: int) -> None:
    """Empty the first `count` segments."""
    correlations, edges, totals = segments
    for k in range(count):
        for i in range(edges.shape[1]):
            correlations[k, AUTO, i] = correlations[k, GRADIENT, i] = 0
            edges[k, i] = edges[count, i]
        totals[k, ERROR] = totals[k, REFERENCE] = totals[k, COUNT] = 0


@large_routine
def _solve(segments: Segments, first: int, change: np.ndarray, moved: np.ndarray) -> float:
    """Fit `change` to the segments from `first` on, and give each row of `moved` its R times that.

    Returns a lower bound on the error that it removes. The ridge is one sample's share of the
    error: it keeps bands with no input from fitting noise, and shrinks as the taps converge.
    """
    correlations, edges, totals = segments
    column, gradient = np.zeros_like(change), np.zeros_like(change)
    error = reference = count = 0.0
    for k in range(first, LATEST + 1):
        error, reference = error + totals[k, ERROR], reference + totals[k, REFERENCE]
        count += totals[k, COUNT]
        for i in range(len(change)):
            column[i] += correlations[k, AUTO, i]
            gradient[i] += correlations[k, GRADIENT, i]
    power, gain = column[0].real, np.nan
    for least in _RIDGES:
        column[0] = power * (1 + least + error / max(reference, error) / count)
        if solve_near_toeplitz(column, edges[first], edges[LATEST + 1], gradient, change):
            gain = _dot(change, gradient).real
            break
    if not 0 <= gain < np.inf:
        change[:], gain = 0, 0.0
    for k in range(len(moved)):
        _multiply(correlations[k, AUTO], edges[k], edges[k + 1], change, moved[k])
    return gain


@routine
def _multiply(
    column: np.ndarray, added: np.ndarray, removed: np.ndarray, v: np.ndarray, result: np.ndarray
) -> None:
    """result = R v. Each row of R is made in place from the one above, shifted by one."""
    n = len(v)
    rows = np.empty(2 * n, v.dtype)
    for j in range(n):
        rows[n + j] = np.conj(column[j])
    for i in range(n):
        row = rows[n - i : 2 * n - i]
        if i:
            row[0], a, r = column[i], added[i - 1], removed[i - 1]
            for j in range(np.uintp(n - 1)):
                row[j + np.uintp(1)] += a * np.conj(added[j]) - r * np.conj(removed[j])
        total = 0 * v[0]
        for j in range(np.uintp(n)):
            total += row[j] * v[j]
        result[i] = total


@large_routine
def _dot(a: np.ndarray, b: np.ndarray) -> complex:
    """conj(a) . b"""
    total = 0j
    for i in range(len(a)):
        total += np.conj(a[i]) * b[i]
    return total


@routine
def _scale(values: np.ndarray, factor: float) -> None:
    for i in range(len(values)):
        values[i] *= factor
