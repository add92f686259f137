import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from unsmear.nodes import Limiter, Meter

TONE = np.sin(2 * np.pi * 1000 / 48000 * np.arange(48000))


@given(
    seed=st.integers(0, 99),
    level=st.sampled_from([1, 30, 1e30]),
    ceilings=st.tuples(st.floats(-40, 0), st.floats(-40, 0)),
    lookaheads=st.tuples(st.integers(0, 300), st.integers(0, 300)),
    release=st.integers(0, 5000),
)
def test_no_sample_passes_the_ceiling_even_at_a_hard_change(
    seed, level, ceilings, lookaheads, release
):
    x = (level * np.random.default_rng(seed).standard_t(3, (2000, 2))).astype(np.float32)
    node = Limiter(release=release)
    for ceiling_db, lookahead in zip(ceilings, lookaheads, strict=True):
        node.set(ceiling_db=ceiling_db, lookahead=lookahead, fade=0)
        assert float(np.abs(node.process(x)).max()) <= 10 ** (ceiling_db / 20)


def test_a_quiet_signal_passes_to_the_bit_also_after_a_peak():
    x = np.r_[4.0, 0.5 * TONE].astype(np.float32)
    np.testing.assert_array_equal(Limiter(release=100).process(x)[5048:], x[5000:-48])


def test_the_gain_falls_in_a_line_and_comes_back_with_its_time_constant():
    x = np.full(3000, 0.25)
    x[1000] = 2
    gain = Limiter(ceiling_db=0, lookahead=9, release=500).process(x)[9:] / x[:-9]
    np.testing.assert_allclose(gain[990:1001], np.linspace(1, 0.5, 11), atol=1e-6)
    assert (1 - gain[2000]) / (1 - gain[1500]) == pytest.approx(np.exp(-1))


def test_a_loud_tone_is_turned_down_not_clipped_and_the_channels_keep_their_balance():
    node = Limiter()
    y = node.process(np.c_[4 * TONE, 0.4 * TONE])[24000:]
    spectrum = np.abs(np.fft.rfft(y[:, 0])) ** 2
    assert 1 - spectrum[500] / spectrum.sum() < 1e-6
    np.testing.assert_allclose(y[:, 1], y[:, 0] / 10, atol=1e-12)
    assert node.figures["gain_db"] == pytest.approx(-13.04, abs=0.01)


def test_changing_the_limiter_makes_no_click():
    node, parts = Limiter(), []
    changes = [{"ceiling_db": -12}, {"lookahead": 500}, {"release": "5 ms"}, {"ceiling_db": 0}]
    for change, x in zip(changes, np.split(2 * TONE, 4), strict=True):
        parts += [node.process(x[:6007])]
        node.set(**change)
        parts += [node.process(x[6007:])]
    assert np.abs(np.diff(np.concatenate(parts)[200:])).max() < 1.05 * 2 * np.pi / 48


def test_the_meter_reads_each_channel():
    node = Meter()
    x = np.c_[0.5 * TONE, 0 * TONE + 0.1]
    x[100, 1] = -2
    np.testing.assert_array_equal(node.process(x), x)
    figures, keep = node.figures, np.exp(-1 / 14400)
    mean = lfilter([1], [1, -keep], np.c_[x**2, np.ones(48000)], axis=0)[-1]
    np.testing.assert_allclose(figures["rms_db"], 10 * np.log10(mean[:2] / mean[2]), atol=1e-6)
    np.testing.assert_allclose(figures["peak_db"], [-6.02, -20], atol=0.02)
    np.testing.assert_allclose(figures["max_db"], [-6.02, 6.02], atol=0.01)
    assert figures["overs"] == 1
