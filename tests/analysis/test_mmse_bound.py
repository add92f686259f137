"""The MMSE floor, against published values and closed forms."""

import numpy as np
import pytest

from unsmear.analysis.mmse_bound import mmse
from unsmear.design import inverse
from unsmear.errors import InputError

PROAKIS_A = [0.04, -0.05, 0.07, -0.21, -0.5, 0.72, 0.36, 0, 0.21, 0.03, 0.07]
COMPLEX = np.array([0.3, 1, 0.4 + 0.3j, -0.25j])


@pytest.mark.parametrize(
    ("taps", "wanted"),
    [
        (PROAKIS_A, [-8.84, -17.42, -26.97]),
        ([0.407, 0.815, 0.407], [-4.74, -7.47, -10.06]),
        ([0.227, 0.46, 0.688, 0.46, 0.227], [-2.99, -5.29, -7.92]),
    ],
)
def test_31_linear_taps_on_the_proakis_channels(taps, wanted):
    found = [mmse(taps / np.linalg.norm(taps), noise, 31) for noise in (0.1, 0.01, 0.001)]
    assert 10 * np.log10(found) == pytest.approx(wanted, abs=0.006)


@pytest.mark.parametrize("delay", [0, 3, 9])
def test_at_a_given_delay_it_is_the_designers_error(delay):
    noise = 0.01 * np.sum(np.abs(COMPLEX) ** 2)
    assert mmse(COMPLEX, noise, 8, delay) == pytest.approx(
        inverse(COMPLEX, 8, delay, snr_db=20).mse
    )


@pytest.mark.parametrize("taps", [COMPLEX, [0.407, 0.815, 0.407]])
def test_a_long_feedback_equalizer_reaches_salzs_geometric_mean(taps):
    spectrum = np.abs(np.fft.fft(taps, 4096)) ** 2
    wanted = np.exp(np.mean(np.log(0.02 / (spectrum + 0.02))))
    assert mmse(taps, 0.02, 64, 63, feedback=3) == pytest.approx(wanted, rel=1e-4)


def test_extremes():
    assert mmse([1, 0.5], 0, 1, 0, feedback=1) == pytest.approx(0, abs=1e-20)
    assert mmse([1], 1e-18, 4, 2) == pytest.approx(1e-18, rel=1e-3, abs=0)
    assert mmse([1, 0.5], 0.1, 4, delay=50) == 1
    with pytest.raises(InputError, match="length"):
        mmse([1], 0.1, 5000)
