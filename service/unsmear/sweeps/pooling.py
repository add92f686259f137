"""Error rates with confidence intervals, for one point or for several seeds together."""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from unsmear.sweeps.results import Pooled, Rate, Result, Sweep

# From two or three seeds, Student's t would give an interval that spans dozens of decades.
_LEAST_FREEDOM = 4


def rate_of(runs: Sequence[np.ndarray], confidence: float) -> Rate:
    """The rate over some runs, each given as rows of (count, errors), a row to a batch.

    The interval is Clopper and Pearson's, on counts divided by the burstiness: the variance that
    the batches show, or the runs if that is more, over the variance of independent errors.
    """
    from scipy.special import betaincinv

    batches = np.vstack(runs)
    count, errors = map(int, batches.sum(axis=0))
    tail, burstiness = (1 - confidence) / 2, 1.0
    if 0 < errors < count:
        totals = np.array([run.sum(axis=0) for run in runs])
        burstiness = max(1.0, _burstiness(batches, tail), _burstiness(totals, tail))
    wrong, right = errors / burstiness, (count - errors) / burstiness
    low = float(betaincinv(wrong, right + 1, tail)) if wrong else 0.0
    high = float(betaincinv(wrong + 1, right, 1 - tail)) if right else 1.0
    return Rate(errors, count, errors / count if count else math.nan, low, high, burstiness)


def _burstiness(batches: np.ndarray, tail: float) -> float:
    from scipy.special import chdtri, ndtri, stdtrit

    counts, errors = batches[batches[:, 0] > 0].T.astype(float)
    if (freedom := len(counts) - 1) < 1:
        return 1.0
    rate = errors.sum() / counts.sum()
    spread = np.sum((errors - rate * counts) ** 2) * len(counts) / freedom
    ratio = float(spread / (counts.sum() * rate * (1 - rate)))
    if ratio * freedom < chdtri(freedom, 0.05):
        return ratio  # no more than independent errors often show
    # The variance is then known only from these few batches: Student's t in place of the normal.
    return ratio * float(stdtrit(max(freedom, _LEAST_FREEDOM), tail) / ndtri(tail)) ** 2


def pooled(results: Sequence[Result], confidence: float) -> Pooled:
    """Some results that did not fail, as one. Powers are averaged over symbols."""
    ser = rate_of([result.batches[:, :2] for result in results], confidence)
    ber = rate_of([result.batches[:, 2:] for result in results], confidence)
    mse_db, evm_percent = results[0].figures["mse_db"], results[0].figures["evm_percent"]
    if len(results) > 1:
        weights = [result.figures["symbols"] for result in results]
        mse, evm = (
            np.array([result.figures[key] for result in results], float)
            for key in ("mse_db", "evm_percent")
        )
        mse_db = float(10 * np.log10(np.average(10 ** (mse / 10), weights=weights)))
        evm_percent = float(np.sqrt(np.average(evm**2, weights=weights)))
    return Pooled(results[0].point.values, tuple(results), ser, ber, mse_db, evm_percent)


def pool(sweep: Sweep, results: Sequence[Result]) -> list[Pooled]:
    """One for each place on the grid where some seed did not fail, in the sweep's order."""
    sound = (result for result in results if result.failure is None)
    places = groupby(sound, key=lambda result: result.point.values)
    return [pooled(list(seeds), sweep.confidence) for _, seeds in places]
