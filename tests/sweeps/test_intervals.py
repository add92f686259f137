import numpy as np
import pytest
from scipy.stats import binomtest

from unsmear.sweeps.pooling import rate_of


@pytest.mark.parametrize("each", [0, 3, 1000])
def test_evenly_spread_errors_get_the_exact_binomial_interval(each):
    rate = rate_of([np.tile([1000, each], (32, 1))], 0.9)
    expected = binomtest(32 * each, 32000).proportion_ci(0.9, "exact")
    assert (rate.low, rate.high) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("burst", [1, 12])
def test_intervals_cover_the_true_rate_with_and_without_bursts(burst):
    random, count, truth = np.random.default_rng(1), 10_000, 1e-3
    trials = burst * random.binomial(count, truth / burst, (400, 32))
    rates = [rate_of([np.column_stack([np.full(32, count), errors])], 0.95) for errors in trials]
    assert 0.93 <= np.mean([rate.low <= truth <= rate.high for rate in rates]) <= 0.99
    assert burst <= np.mean([rate.burstiness for rate in rates]) <= 1.25 * burst


def test_seeds_that_disagree_widen_the_pooled_interval():
    rate = rate_of([np.tile([1000, each], (32, 1)) for each in (5, 10, 30)], 0.95)
    assert 0.0001 < rate.low < 0.005 and 0.03 < rate.high < 0.1
