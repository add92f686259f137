from typing import get_args

import numpy as np
import pytest
from scipy import integrate, stats

from unsmear.design.modulations import (
    Modulation,
    bits_per_symbol,
    points,
    root_raised_cosine,
    symmetry,
    theory,
)

each = pytest.mark.parametrize(
    "name", [name for name in get_args(Modulation) if name != "pi4dqpsk"]
)


@each
def test_points_have_unit_power_and_neighbours_differ_by_one_bit(name):
    p = points(name)
    assert np.mean(np.abs(p) ** 2) == pytest.approx(1)
    gaps = np.abs(p[:, None] - p) + 9 * np.eye(len(p))
    assert {int(a ^ b).bit_count() for a, b in np.argwhere(gaps < gaps.min() * 1.01)} == {1}
    turns = np.exp(2j * np.pi * np.arange(16) / 16)
    onto_itself = [np.abs(turn * p[:, None] - p).min(axis=1).max() < 1e-9 for turn in turns]
    assert sum(onto_itself) == symmetry(name)


def chances_on_axis(values, sigma):
    levels = np.unique(values.round(12))
    edges = np.r_[-np.inf, (levels[1:] + levels[:-1]) / 2, np.inf]
    place = np.searchsorted(levels, values.round(12))
    return np.diff(stats.norm.cdf(edges, values[:, None], sigma))[:, place]


def chances_on_circle(p, sigma):
    def density(radius, angle):
        distance = radius**2 - 2 * radius * np.cos(angle) + 1
        return radius * np.exp(-distance / (2 * sigma**2)) / (2 * np.pi * sigma**2)

    sectors = [
        integrate.dblquad(density, (k - 0.5) * np.pi / 4, (k + 0.5) * np.pi / 4, 0, 9, epsabs=1e-13)
        for k in range(8)
    ]
    return np.array(sectors)[np.round(np.angle(p / p[:, None]) * 4 / np.pi).astype(int), 0]


@each
@pytest.mark.parametrize("ebn0_db", [-5, 4, 12])
def test_theory_is_the_gaussian_density_integrated_over_each_decision_region(name, ebn0_db):
    p, bits = points(name), bits_per_symbol(name)
    sigma = np.sqrt(0.5 / bits / 10 ** (ebn0_db / 10))
    if name == "8psk":
        chances = chances_on_circle(p, sigma)
    else:
        chances = chances_on_axis(p.real, sigma) * chances_on_axis(p.imag, sigma)
    apart = np.array([[(a ^ b).bit_count() for b in range(len(p))] for a in range(len(p))])
    expected = (chances * (apart > 0)).sum() / len(p), (chances * apart).sum() / len(p) / bits
    assert theory(name, ebn0_db) == pytest.approx(expected, rel=1e-6)
    assert theory(name, [0, ebn0_db])[1][1] == pytest.approx(expected[1], rel=1e-6)


@pytest.mark.parametrize("rolloff", [0.25, 0.5, 1])
def test_the_pulse_has_a_raised_cosine_power_spectrum(rolloff):
    power = np.abs(np.fft.rfft(root_raised_cosine(4, rolloff, 128), 4096)) ** 2 / 4
    skirt = np.clip((np.fft.rfftfreq(4096, 1 / 4) - (1 - rolloff) / 2) / rolloff, 0, 1)
    np.testing.assert_allclose(power, np.cos(np.pi / 2 * skirt) ** 2, atol=2e-3)
