import numpy as np
import pytest
from scipy import signal, stats

from unsmear import InputError
from unsmear.nodes import Noise


def noise(count=480000, dtype=float, **settings):
    return Noise(seed=1, **settings).process(np.zeros(count, dtype))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", ["pink", "impulsive", "hum"])
def test_every_kind_has_the_power_asked_for(kind, dtype):
    y = noise(dtype=dtype, kind=kind, snr_db=10, signal_power=4)
    assert np.mean(np.abs(y) ** 2) == pytest.approx(0.4, rel=0.07)


@pytest.mark.parametrize(
    ("dtype", "modulation", "spacing", "variance"),
    [(float, "bpsk", 1, 0.05), (complex, "bpsk", 1, 0.1), (complex, "16qam", 8, 0.2)],
)
def test_ebn0_gives_the_variance_of_its_definition(dtype, modulation, spacing, variance):
    link = {"modulation": modulation, "samples_per_symbol": spacing, "signal_power": 1}
    assert np.var(noise(dtype=dtype, ebn0_db=10, **link)) == pytest.approx(variance, rel=0.01)


def test_pink_noise_falls_3_db_an_octave():
    frequencies, density = signal.welch(noise(kind="pink", rms=1), nperseg=2048)
    slope = np.polyfit(np.log2(frequencies[4:900]), 10 * np.log10(density[4:900]), 1)[0]
    assert slope == pytest.approx(-3.01, abs=0.1)


def test_impulses_come_independently_at_their_rate_and_are_gaussian():
    y = noise(kind="impulsive", probability=0.02, rms=1)
    places = np.flatnonzero(y)
    assert stats.binomtest(len(places), len(y), 0.02).pvalue > 0.01
    assert np.var(np.diff(places)) == pytest.approx(0.98 / 0.02**2, rel=0.1)
    assert stats.kstest(y[places] * 0.02**0.5, "norm").pvalue > 0.01


def test_hum_has_its_harmonics_and_none_past_half_the_rate():
    y = noise(250, kind="hum", rate=250, frequency=60, harmonics=[1, 0.5, 0.5], rms=1)
    spectrum = np.abs(np.fft.rfft(y)) / 125
    assert np.flatnonzero(spectrum > 1e-5).tolist() == [60, 120]
    np.testing.assert_allclose(spectrum[[60, 120]], np.array([1, 0.5]) * 1.6**0.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ebn0_db": 3}, "modulation"),
        ({"ebn0_db": 3, "snr_db": 3}, "remove one"),
        ({"kind": "hum", "rms": 1, "rate": 80}, "half the rate"),
        ({"kind": "hum", "rms": 1, "harmonics": [0]}, "harmonics"),
    ],
)
def test_what_cannot_be_made_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        noise(1, **settings)
