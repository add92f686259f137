"""`decimate`, `interpolate` and `resample` against scipy's upfirdn."""

import itertools

import numpy as np
import pytest
import soundfile
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import signal

from unsmear import InputError
from unsmear.nodes import Decimate, Interpolate, Resample


@given(
    up=st.integers(1, 12),
    down=st.integers(1, 12),
    length=st.integers(1, 300),
    sizes=st.lists(st.integers(0, 2500), max_size=4),
    kinds=st.tuples(st.sampled_from([0, 1j]), st.sampled_from([0, 1j])),
)
@example(up=1, down=4096, length=40, sizes=[1, 3000], kinds=(0, 0))
@example(up=160, down=147, length=5000, sizes=[4500], kinds=(0, 0))
def test_equals_upfirdn_in_any_blocks(up, down, length, sizes, kinds):
    rng = np.random.default_rng(length)
    taps = rng.normal(size=(length, 2)) @ [1, kinds[0]]
    x = rng.normal(size=(5000, 2, 2)) @ [1, kinds[1]]
    node = Resample(up=up, down=down, taps=taps)
    cuts = list(itertools.accumulate(sizes))
    y = np.concatenate([node.process(block) for block in np.split(x, cuts)])
    expected = signal.upfirdn(taps, np.r_[x, np.zeros((1, 2))], up, down, axis=0)
    np.testing.assert_allclose(y, expected[: -(-5000 * up // down)], atol=1e-11)


def test_one_sample_a_block():
    node = Resample(up=3, down=2, taps=[1, 2, 3])
    y = np.concatenate([node.process([value]) for value in (1, 2, 3, 4, 5)])
    assert y.tolist() == signal.upfirdn([1, 2, 3], [1, 2, 3, 4, 5], 3, 2).tolist()


def test_a_swap_keeps_the_phase_and_the_history():
    rng = np.random.default_rng(0)
    x, (old, new) = rng.normal(size=400), rng.normal(size=(2, 90))
    node = Resample(up=2, down=7, taps=old)
    done = len(node.process(x[:101]))
    node.set(taps=new, fade=0)
    np.testing.assert_allclose(node.process(x[101:]), signal.upfirdn(new, x, 2, 7)[done:115])


@pytest.mark.parametrize(("up", "down"), [(1, 2), (5, 1), (147, 160)])
def test_the_default_filter_is_flat_and_rejects_99_db(up, down):
    node = Resample(up=up, down=down)
    node.process([0])
    gain = np.abs(np.fft.rfft(node.get()["taps"], 2**19)) / up
    nyquists = np.linspace(0, max(up, down), len(gain))
    assert np.abs(20 * np.log10(gain[nyquists <= 0.9])).max() < 0.001
    assert 20 * np.log10(gain[nyquists >= 1].max()) < -99


def test_a_tone_comes_out_at_the_new_rate_after_the_stated_delay():
    node = Resample(rate=48000, output_rate=44100)
    y = node.process(np.sin(2 * np.pi * 5000 * np.arange(4800, dtype=float) / 48000))
    expected = np.sin(2 * np.pi * 5000 * (np.arange(4410) / 44100 - node.delay / 48000))
    np.testing.assert_allclose(y[200:], expected[200:], atol=2e-5)


def test_a_factor_of_one_changes_nothing():
    assert Decimate(factor=1).process([1, 2, 3]).tolist() == [1, 2, 3]


def test_a_file_of_taps_at_the_output_rate_is_used_as_it_is(tmp_path):
    soundfile.write(tmp_path / "h.wav", [0.5, 1, 0.5], 16000, "FLOAT")
    node = Interpolate(rate=8000, factor=2, taps=tmp_path / "h.wav")
    assert node.process([2, 4]).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rate": 44100}, "output_rate: is missing"),
        ({"up": 2, "output_rate": 8000}, "keep one form"),
        ({"down": 0}, "at least 1"),
        ({"output_rate": 44101}, "the nearest is `up: "),
        ({"output_rate": 1e300}, "two nodes"),
        ({"up": 2, "taps": [[1, 2], [3, 4]]}, "2 columns"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        Resample(**settings).process([1.0])


def test_the_factor_cannot_change_live():
    with pytest.raises(InputError, match="restart"):
        Decimate(factor=2).set(factor=3)
