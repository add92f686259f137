import numpy as np
import pytest
import scipy.linalg

from unsmear.design.solvers.toeplitz import solve_hermitian


def lags_of(channel, size):
    lags = np.correlate(channel, channel, "full")[len(channel) - 1 :]
    return np.pad(lags, (0, size))[:size]


@pytest.mark.parametrize("size", [1, 2, 129, 130, 777, 20000])
@pytest.mark.parametrize("unit", [0, 1j])
def test_recovers_a_known_solution(size, unit):
    rng = np.random.default_rng(size)
    column = lags_of(rng.normal(size=30) + unit * rng.normal(size=30), size)
    column[0] += 0.01
    x = rng.normal(size=size) + unit * rng.normal(size=size)
    found = solve_hermitian(column, scipy.linalg.matmul_toeplitz(column, x))
    assert found.dtype == x.dtype
    np.testing.assert_allclose(found, x, atol=1e-8)


def test_a_real_matrix_takes_a_complex_right_side():
    column, rhs = np.array([2.0, 1, 0]), np.array([1j, 2, 3])
    np.testing.assert_allclose(
        solve_hermitian(column, rhs), np.linalg.solve(scipy.linalg.toeplitz(column), rhs)
    )


@pytest.mark.parametrize("size", [8, 600, 17000])
def test_a_singular_matrix_gives_a_small_solution_that_fits(size):
    column, rhs = np.cos(0.3 * np.arange(size)), np.cos(0.3 * np.arange(size) + 1)
    x = solve_hermitian(column, rhs)
    np.testing.assert_allclose(scipy.linalg.matmul_toeplitz(column, x), rhs, atol=1e-6)
    assert np.abs(x).max() < 2


def test_nothing_gives_zeros():
    assert not solve_hermitian(np.zeros(4), np.ones(4)).any()
    assert not solve_hermitian(np.array([2.0, 1]), np.zeros(2)).any()
