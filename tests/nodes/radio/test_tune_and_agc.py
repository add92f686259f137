import numpy as np
import pytest

from unsmear.nodes import Agc, Tune

RATE = 48000
TIME = np.arange(RATE) / RATE


def tone(frequency):
    return np.exp(2j * np.pi * frequency * TIME)


@pytest.mark.parametrize("output_rate", [None, 6000, 19200, 50000])
@pytest.mark.parametrize("is_real", [True, False])
def test_a_tone_comes_out_moved_with_its_level_and_phase(output_rate, is_real):
    node = Tune(rate=RATE, frequency=1500, output_rate=output_rate)
    y = node.process(tone(900).real if is_real else tone(900))
    times = np.arange(len(y)) / (output_rate or RATE) - node.delay / RATE
    np.testing.assert_allclose(y[500:], np.exp(-2j * np.pi * 600 * times)[500:], atol=5e-4)


def test_what_lies_outside_the_band_does_not_alias():
    y = Tune(rate=RATE, frequency=-9000, output_rate=6000).process(tone(-5990) + tone(9000))
    assert np.abs(y[200:]).max() < 1e-4


@pytest.mark.parametrize("x", [tone(3000), tone(3000).real])
def test_retuning_makes_no_jump_in_phase_or_level(x):
    node = Tune(rate=RATE, frequency=2900, output_rate=8000)
    before = node.process(x[:10007])
    node.frequency = 3250
    y = np.concatenate([before, node.process(x[10007:])])
    steps = np.angle(y[1:] / y[:-1]) * 8000 / (2 * np.pi)
    np.testing.assert_allclose(steps[200 : len(before)], 100, atol=1)
    np.testing.assert_allclose(steps[len(before) :], -250, atol=1)
    np.testing.assert_allclose(np.abs(y[200:]), 1, atol=1e-3)


def test_agc_holds_the_level_through_steps_of_60_db():
    x = np.random.default_rng(1).normal(size=(4, RATE)) * [[1e-3], [1], [1e-3], [3e-3]]
    y = Agc(level=0.25, attack="5 ms", release="50 ms").process(x.ravel()).reshape(4, -1)
    np.testing.assert_allclose(y[:, RATE // 2 :].std(axis=1), 0.25, rtol=0.02)
    np.testing.assert_allclose(y[[1, 3], 1000:3000].std(axis=1), 0.25, rtol=0.12)
    assert np.abs(y).max() < 0.25 * 10 ** (17 / 20)


@pytest.mark.parametrize("hiss", [0, 1e-7])
def test_agc_keeps_its_gain_in_silence(hiss):
    node = Agc()
    node.process(0.1 * tone(100))
    node.process(hiss * np.tile(tone(3000), 10))
    np.testing.assert_allclose(np.abs(node.process(0.1 * tone(100))), 1, rtol=1e-3)
