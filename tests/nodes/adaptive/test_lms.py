from itertools import pairwise

import numpy as np
import pytest
import soundfile
from scipy.signal import lfilter

from unsmear.errors import InputError
from unsmear.nodes import Fir, Lms, Wiener

CHANNEL = [1, 2 / 3, 1 / 3]
INVERSE = lfilter([1], CHANNEL, np.eye(1, 16)[0])
both = pytest.mark.parametrize("kind", [Lms, Wiener])


def noise(shape, seed=0, is_complex=False):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def through(taps, x):
    return lfilter(taps, [1], x, axis=0)


def db(error, signal):
    return 10 * np.log10(np.sum(abs(error) ** 2) / np.sum(abs(signal) ** 2))


def converged(kind=Lms, dtype=np.float64, **settings):
    node, x = kind(length=8, **settings), noise(6000).astype(dtype)
    node.process(x, reference=through([1, 0.5], x))
    return node


def test_plain_lms_finds_the_iir_inverse():
    d = np.random.default_rng(1).uniform(-1, 1, 2000)
    node = Lms(length=14, step=0.1, normalized=False, output="error")
    error = node.process(through(CHANNEL, d), reference=d)
    assert abs(node.taps - INVERSE[:14]).max() < 1e-3
    assert np.mean(error[290:310] ** 2) < 1e-3


@pytest.mark.parametrize("normalized", [False, True])
def test_agrees_with_padasip(normalized):
    filters = pytest.importorskip("padasip").filters
    x = noise(3000)
    d = through(CHANNEL, x) + 0.1 * noise(3000, 1)
    windows = np.lib.stride_tricks.sliding_window_view(np.r_[np.zeros(7), x], 8)[:, ::-1]
    if normalized:
        peer = filters.FilterNLMS(8, mu=0.5, eps=0, w="zeros")
    else:
        peer = filters.FilterLMS(8, mu=0.02, w="zeros")
    node = Lms(length=8, step=peer.mu, normalized=normalized)
    np.testing.assert_allclose(node.process(x, reference=d), peer.run(d, windows)[0], atol=1e-11)
    np.testing.assert_allclose(node.taps, peer.w, atol=1e-12)


def test_complex_leaky_delayed_update_follows_its_equation():
    x, d = noise(1500, 0, True), noise(1500, 1, True)
    w, window, expected = np.zeros(5, complex), np.zeros(5, complex), []
    for sample, wanted in zip(x, np.r_[np.zeros(3), d[:-3]], strict=True):
        window = np.r_[sample, window[:-1]]
        expected.append(wanted - w @ window)
        w = 0.99 * w + 0.3 * expected[-1] * window.conj() / np.sum(abs(window) ** 2)
    node = Lms(length=5, step=0.3, leak=0.01, delay=3, output="error")
    np.testing.assert_allclose(node.process(x, reference=d), expected, atol=1e-11)
    np.testing.assert_allclose(node.taps, w, atol=1e-12)


@pytest.mark.parametrize(("kind", "settings"), [(Lms, {"step": 0.5}), (Wiener, {})])
def test_restores_speech(data, kind, settings):
    d, _ = soundfile.read(data / "audio" / "speech_male_xmas_48k.wav", dtype="float32")
    x = through(CHANNEL, d)
    x += noise(len(x)) * np.sqrt(1e-6 * np.cumsum(x**2) / np.arange(1, len(x) + 1))
    node, half = kind(length=16, **settings), len(d) // 2
    y = node.process(x.astype(np.float32), reference=d)
    assert db((y - d)[half:], d[half:]) < -40
    assert not any(node.counters.values())


@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("level", [0, 1e-30])
def test_taps_stay_still_without_input(kind, dtype, level):
    node = converged(kind, dtype)
    node.process(np.zeros(8, dtype), reference=np.r_[0.5 * noise(6000)[-1], np.zeros(7)])
    before = node.taps
    node.process(level * noise(48000, 1), reference=0.1 * noise(48000, 2))
    np.testing.assert_allclose(node.taps, before, atol=1e-12 if kind is Lms else 1e-4)
    assert not any(node.counters.values())
    fresh = kind(length=8)
    fresh.process((level * noise(9000, 1)).astype(dtype), reference=noise(9000, 2))
    assert not fresh.taps.any()


def test_a_pause_teaches_little_but_a_lasting_drop_is_followed():
    node = converged(step=0.5)
    node.process(np.zeros(8), reference=np.r_[0.5 * noise(6000)[-1], np.zeros(7)])
    node.process(1e-5 * noise(24000, 1), reference=1e-3 * noise(24000, 2))
    np.testing.assert_allclose(node.taps[:2], [1, 0.5], atol=0.01)
    x = 1e-3 * noise(100_000, 3)
    node.process(x, reference=through([-1, 0.25], x))
    np.testing.assert_allclose(node.taps[:2], [-1, 0.25], atol=1e-6)


@both
@pytest.mark.parametrize(("x_unit", "d_unit"), [(3e4, 3e4), (1e-9, 1e-9), (3e4, 1), (1, 3e4)])
def test_the_unit_does_not_matter(kind, x_unit, d_unit):
    d = noise(6000) * np.repeat([1, 1e-3, 1], 2000)
    x = through(CHANNEL, d) + 1e-4 * noise(6000, 1)
    scaled = kind().process(x * x_unit, reference=d * d_unit) / d_unit
    np.testing.assert_allclose(scaled, kind().process(x, reference=d), atol=1e-8)


@both
def test_one_nan_spoils_nothing(kind):
    x = noise(20000)
    d = through([1, 0.5], x)
    x[100], d[200] = np.nan, np.inf
    node = kind(length=4)
    assert np.isfinite(node.process(x, reference=d)).all()
    assert node.counters["nonfinite"] == 2
    np.testing.assert_allclose(node.taps, [1, 0.5, 0, 0], atol=1e-3)


@both
@pytest.mark.parametrize(("dtype", "wild"), [(np.float32, 3e38), (np.float64, 1e308)])
def test_a_wild_input_sample_gives_finite_output(kind, dtype, wild):
    x = noise(9000).astype(dtype)
    d = through([2, 0.5], x)
    x[4000] = wild
    node = kind(length=4)
    assert np.isfinite(node.process(x, reference=d)).all()
    assert np.isfinite(node.taps).all()
    if kind is Lms:
        np.testing.assert_allclose(node.taps, [2, 0.5, 0, 0], atol=1e-3)


@pytest.mark.parametrize("step", [0.3, 5, 1e30])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_divergence_is_counted_and_recovered_from_at_any_block_size(step, dtype):
    x = noise(3000, 0, dtype is np.complex128).astype(dtype)
    d = through([1, 0.5], x)
    whole, cut = (Lms(length=16, step=step, normalized=False) for _ in range(2))
    y = whole.process(x, reference=d)
    pieces = [cut.process(x[n : n + 7], reference=d[n : n + 7]) for n in range(0, 3000, 7)]
    np.testing.assert_allclose(np.concatenate(pieces), y, atol=1e-3)
    assert whole.counters["divergences"] == cut.counters["divergences"] == 1
    assert abs(y).max() < 32 * abs(d).max()
    np.testing.assert_allclose(whole.taps[:3], [1, 0.5, 0], atol=1e-4)


def test_loud_starting_taps_are_not_divergence():
    node = Lms(taps=[1000, 0], delay=50, step=0.01)
    node.process(noise(500), reference=noise(500))
    assert "divergences" not in node.counters


@both
@pytest.mark.parametrize(("complex_x", "complex_h"), [(False, True), (True, False), (True, True)])
def test_each_channel_learns_its_own_filter(kind, complex_x, complex_h):
    x, h = noise((6000, 3), 0, complex_x), noise((4, 3), 1, complex_h)
    d = np.stack([through(h[:, c], x[:, c]) for c in range(3)], axis=1)
    node = kind(length=4, precision="single")
    assert node.process(x, reference=d).dtype == np.complex64
    np.testing.assert_allclose(node.taps, h, atol=1e-4)
    np.testing.assert_allclose(kind(taps=node.taps, frozen=True).process(x), d, atol=1e-3)
    np.testing.assert_allclose(Fir(taps=node.taps).process(x), d, atol=1e-3)


@both
def test_one_real_reference_serves_every_channel(kind):
    d = noise(6000)
    node = kind(length=3, delay=1)
    node.process(d[:, None] * [2, 1j], reference=d)
    np.testing.assert_allclose(node.taps, [[0, 0], [0.5, -1j], [0, 0]], atol=1e-6)


@both
def test_a_long_delay_across_blocks(kind):
    d = noise(5000)
    node = kind(frozen=True, output="error", delay=700)
    y = [node.process(d[a:b], reference=d[a:b]) for a, b in pairwise([0, 1, 650, 3500, 5000])]
    np.testing.assert_array_equal(np.concatenate(y), np.r_[np.zeros(700), d[:-700]])


@both
def test_changes_keep_taps_and_history(kind):
    x = noise(9000)
    d = through(CHANNEL, x) + 0.1 * noise(9000, 1)
    steady, node = kind(length=8), kind(length=8)
    expected = steady.process(x, reference=d)
    node.process(x[:4500], reference=d[:4500])
    node.set(output="estimate")
    y = node.process(x[4500:], reference=d[4500:])
    np.testing.assert_allclose(y, expected[4500:], atol=1e-10)
    taps = node.taps
    node.set(**node.get())
    node.set(length=10)
    np.testing.assert_array_equal(node.taps, np.r_[taps, 0, 0])
    node.set(length=3, frozen=True, fade=0)
    y = node.process(x[:3000], reference=-d[:3000])
    np.testing.assert_allclose(y, through(taps[:3], np.r_[x, x[:3000]])[9000:], atol=1e-10)
    node.set(taps=[1, 2])
    assert node.taps.tolist() == [1, 2, 0]
    node.set(taps=[1, 2, 3, 4])
    assert node.taps.tolist() == [1, 2, 3, 4]


@both
def test_error_figures(kind):
    d = noise(2**15)
    x = through(CHANNEL, d) + 0.01 * noise(len(d), 1)
    node, late = kind(length=16, delay=2), np.r_[0, 0, d[:-2]]
    y = [node.process(x[:1], reference=d[:1])]
    engine = node._running.engine
    assert engine.figures() == {"error_db": None, "frozen_db": None}
    y += [node.process(x[a:b], reference=d[a:b]) for a, b in pairwise([1, 777, 5000, len(d)])]
    error, quarter, summary = np.concatenate(y) - late, slice(-(2**13), None), engine.summary()
    assert summary["before_db"] == pytest.approx(db((x - d)[quarter], d[quarter]))
    assert summary["after_db"] == pytest.approx(db(error[quarter], late[quarter]))
    assert summary["ending_db"] == pytest.approx(db(late[quarter], late) + 10 * np.log10(4))
    assert engine.figures()["error_db"] == pytest.approx(summary["after_db"], abs=0.5)
    curve = [db(*pair) for pair in zip(error.reshape(-1, 32), late.reshape(-1, 32), strict=True)]
    np.testing.assert_allclose(summary["curve_db"], curve, atol=1e-9)
    np.testing.assert_array_equal(summary["curve_position"], np.arange(16, len(d), 32))


@both
@pytest.mark.parametrize(
    ("settings", "reference", "message"),
    [
        ({}, None, "reference: is missing"),
        ({"frozen": True, "output": "error"}, None, "reference: is missing"),
        ({}, np.ones((4, 3)), "reference: has 3 channels"),
        ({"taps": [[1, 2, 3]]}, np.ones(4), "taps: has 3 channels"),
    ],
)
def test_unsuitable_inputs_are_refused(kind, settings, reference, message):
    with pytest.raises(InputError, match=message):
        kind(**settings).process(np.ones((4, 2)), reference=reference)


def test_a_normalized_step_must_be_below_two():
    with pytest.raises(InputError, match=r"step: .* below 2"):
        Lms(step=2)


def test_a_wild_reference_sample_does_not_stop_the_learning():
    node, x = converged(step=0.5), noise(2000, 1)
    node.process(x, reference=np.r_[1e30, -x[1:]])
    np.testing.assert_allclose(node.taps[:2], [-1, 0], atol=1e-6)


@pytest.mark.parametrize("length", [1, 7, 40])
@pytest.mark.parametrize(
    ("dtype", "unit", "tolerance"),
    [(np.float32, 1, 1e-3), (np.float32, 1e-22, 1e-3), (np.complex128, 1e100, 1e-9)],
)
def test_long_blocks_follow_the_equation_through_bursts_and_pauses(length, dtype, unit, tolerance):
    """Long blocks go a group at a time, with running sums that such changes could spoil."""
    loudness = np.repeat([1, 1e-2, 0, 1, 1e3, 1e-1, 1e-4, 1], 301)
    x = loudness * noise(len(loudness), 0, dtype is np.complex128)
    d = through([1, 0.5], x) + 0.1 * loudness * noise(len(x), 1)
    w, window, level, expected = np.zeros(length, x.dtype), np.zeros(length), 0, []
    for sample, wanted in zip(x, d, strict=True):
        window = np.r_[sample, window[:-1]]
        energy = np.vdot(window, window).real
        level += (min(energy, 1e3 * level or np.inf) - level) / 2**14
        expected.append(w @ window)
        w = 0.999 * w + 0.5 * (wanted - expected[-1]) * window.conj() / max(energy, level / 1e3)
    node = Lms(length=length, step=0.5, leak=0.001)
    y = node.process((unit * x).astype(dtype), reference=(unit * d).astype(dtype)) / unit
    for got, part in zip(y.reshape(8, -1), np.reshape(expected, (8, -1)), strict=True):
        np.testing.assert_allclose(got, part, atol=tolerance * abs(part).max())
    assert not any(node.counters.values())
