"""What `wiener` shares with `lms` is tested with it."""

import pickle
import threading
from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import convolution_matrix
from scipy.signal import lfilter

from unsmear.errors import InputError
from unsmear.nodes import Wiener
from unsmear.nodes.core.running import RunningNode
from unsmear.nodes.core.stream import Ports, Stream
from unsmear.nodes.core.values import Context

CHANNEL = [1, 2 / 3, 1 / 3]
# Proakis' channels, and the least error of 31 taps at an SNR of 10, 20 and 30 dB.
MMSE = [
    ([0.04, -0.05, 0.07, -0.21, -0.5, 0.72, 0.36, 0, 0.21, 0.03, 0.07], [-8.84, -17.42, -26.97]),
    ([0.407, 0.815, 0.407], [-4.74, -7.47, -10.06]),
    ([0.227, 0.46, 0.688, 0.46, 0.227], [-2.99, -5.29, -7.92]),
]


def noise(count, seed=0, is_complex=False):
    rng = np.random.default_rng(seed)
    return rng.normal(size=count) + (1j * rng.normal(size=count) if is_complex else 0)


def test_a_thousand_samples_give_the_iir_inverse():
    d = np.random.default_rng(1).uniform(-1, 1, 2000)
    node = Wiener(length=10, interval=1000, forgetting=1)
    node.process(lfilter(CHANNEL, 1, d), reference=d)
    assert abs(node.taps - lfilter([1], CHANNEL, np.eye(1, 10)[0])).max() < 0.01


@pytest.mark.parametrize(("channel", "table"), MMSE)
def test_reaches_the_least_mean_squared_error(channel, table):
    h = np.array(channel) / np.linalg.norm(channel)
    matrix = convolution_matrix(h, 31)
    d = np.sign(noise(30000))
    for snr_db, least in zip((10, 20, 30), table, strict=True):
        power = 10 ** (-snr_db / 10)
        reach = matrix @ np.linalg.solve(matrix.T @ matrix + power * np.eye(31), matrix.T)
        node = Wiener(length=31, delay=np.argmax(np.diag(reach)))
        node.process(lfilter(h, 1, d) + np.sqrt(power) * noise(len(d), 1), reference=d)
        miss = matrix @ node.taps - np.eye(len(matrix))[node.delay]
        error = miss @ miss + power * node.taps @ node.taps
        assert 10 * np.log10(error) == pytest.approx(least, abs=0.05)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("start", [0, 300])
def test_taps_are_the_weighted_least_squares_solution(is_complex, start):
    x = lfilter([1], [1, -1.8, 0.81], noise(2000, 0, is_complex))
    d = lfilter(noise(12, 1, is_complex), 1, x) + 1e-3 * noise(2000, 2)
    node = Wiener(length=12, interval=1000, forgetting=0.999, frozen=True)
    node.process(x[:start], reference=-d[:start])
    node.set(frozen=False, fade=0)
    node.process(x[start:], reference=d[start:])
    weight = np.sqrt(0.999) ** np.arange(1000 - start)[::-1]
    rows = convolution_matrix(x, 12)[start:1000] * weight[:, None]
    np.testing.assert_allclose(node.taps, np.linalg.lstsq(rows, d[start:1000] * weight)[0], 0, 1e-5)


def test_a_long_filter():
    x, h = lfilter([1], [1, -0.95], noise(9000)), noise(1500, 1)
    node = Wiener(length=1500)
    node.process(np.r_[x, x], reference=lfilter(h, 1, np.r_[x, x]))
    np.testing.assert_allclose(node.taps, h, atol=1e-5)


def test_taps_fade_in_at_a_fixed_sample_whatever_the_blocks():
    x = noise(6000)
    y = Wiener(length=2, interval=2000).process(x, reference=3 * x)
    np.testing.assert_allclose(y, 3 * x * np.clip((np.arange(6000) - 3024) / 256, 0, 1), atol=1e-8)
    node = Wiener(length=2, interval=2000)
    edges = pairwise([0, 1, 1999, 2000, 3024, 3100, 6000])
    pieces = [node.process(x[a:b], reference=3 * x[a:b]) for a, b in edges]
    np.testing.assert_array_equal(np.concatenate(pieces), y)


def test_a_pending_solve_survives_saving():
    x, d = noise(5000), noise(5000) + noise(5000, 1)
    node, twin = Wiener(length=4), Wiener()
    node.process(x[:1500], reference=d[:1500])
    twin.load_state(pickle.loads(pickle.dumps(node.save_state())))
    y = twin.process(x[1500:], reference=d[1500:])
    np.testing.assert_array_equal(y, node.process(x[1500:], reference=d[1500:]))
    assert y[2049 - 1500] != 0


@pytest.mark.parametrize("change", [{"length": 40}, {"delay": 700}, {"forgetting": 0.999}])
def test_stays_exact_after_a_change(change):
    x = lfilter([1], [1, -0.9], noise(9000))
    d = np.r_[lfilter(CHANNEL, 1, x)[change.get("delay", 0) :], np.zeros(change.get("delay", 0))]
    node = Wiener(length=2 if "length" in change else 3, forgetting=1)
    node.process(x[:3000], reference=d[:3000])
    node.set(**change)
    node.process(x[3000:], reference=d[3000:])
    np.testing.assert_allclose(node.taps[:3], CHANNEL, atol=1e-6)


def test_a_paced_stream_never_waits_for_a_solve():
    stream, x = Stream(48000, double=True), noise(4096)[:, None]
    settings = Wiener.settings_class.from_values({"length": 2}, Context())
    node = RunningNode(Wiener.engine_class, settings, Ports(stream, (stream,), stream, paced=True))
    release = threading.Event()
    node.engine.worker.submit(release.wait, 60)
    try:
        assert not node.run(x, 3 * x).any()
        assert node.counters["late_solves"] == 3
    finally:
        release.set()
    node.engine.pending.future.result()
    node.run(x[:1024], 3 * x[:1024])
    np.testing.assert_allclose(node.in_force()["taps"], [3, 0], atol=1e-8)


@pytest.mark.parametrize("hiss", [0, 1e-5])
@pytest.mark.parametrize("frequency", [0, 0.05])
def test_a_tone_gives_modest_taps(frequency, hiss):
    tone = np.cos(frequency * np.arange(60000))
    node = Wiener(forgetting=0.999, precision="single")
    y = node.process(tone + hiss * noise(60000), reference=0.5 * tone + 0.1 * noise(60000, 1))
    assert np.std((y - 0.5 * tone)[-5000:]) < 0.01
    assert abs(node.taps).max() < 0.5


@pytest.mark.parametrize("level", [0, 1e-30])
def test_outlasts_a_silence_that_wears_the_correlations_away(level):
    x = np.r_[noise(3000), level * noise(100_000, 1)]
    node = Wiener(length=4, forgetting=0.99)
    node.process(x, reference=lfilter([1, 0.5], 1, x) + 1e-3 * noise(len(x), 2))
    np.testing.assert_allclose(node.taps, [1, 0.5, 0, 0], atol=0.01)
    node.process(noise(5000, 3), reference=-noise(5000, 3))
    np.testing.assert_allclose(node.taps, [-1, 0, 0, 0], atol=1e-4)


def test_too_short_a_memory_is_refused():
    with pytest.raises(InputError, match=r"forgetting: .* above 0.995"):
        Wiener(length=100, forgetting=0.99)
