import numpy as np
import pytest
import segyio
from scipy import linalg, signal

from running import command
from unsmear import InputError, design
from unsmear.nodes import Fir, Iir, Peq, Whiten


@pytest.mark.parametrize(
    ("length", "prewhitening", "taps"),
    [
        (2, 0, [1, 0.4]),
        (4, 0, [1, 0.49412, 0.23529, 0.09412]),
        (4, 0.1, [1, 0.42901, 0.17978, 0.06537]),
    ],
)
def test_spiking_gives_the_reference_values(length, prewhitening, taps):
    made = design.spiking([1, -0.5], length, prewhitening=prewhitening)
    np.testing.assert_allclose(made.taps, taps, atol=1e-5)
    assert made.error == pytest.approx(np.square(np.convolve(made.taps, [1, -0.5])).sum() / 1.25)


def test_a_gap_removes_reverberation():
    trace = signal.lfilter([1], [1, *[0] * 9, 0.5], signal.unit_impulse(400))
    np.testing.assert_allclose(design.spiking(trace, 11, 10, 0).taps, [1, *[0] * 9, 0.5], atol=1e-9)
    with pytest.raises(InputError, match="gap"):
        design.spiking(trace, 10, 10)


def test_each_trace_of_a_survey_is_sharpened_from_its_own_window(data, tmp_path):
    survey = data / "seismic/f3.sgy"
    for line in (
        ["design", "spiking", survey, "--length", 6, "--window", "40 ms,0.28 s", "--per-trace"],
        ["apply", survey, "sharp.sgy", "--taps", "spiking.json", "--edges", "zero"],
    ):
        done = command(*line, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    with segyio.open(survey) as before, segyio.open(tmp_path / "sharp.sgy") as after:
        x, y = before.trace[200].astype(float), after.trace[200]
    r = np.correlate(x[10:70], x[10:70], "full")[59:65]
    a = linalg.solve_toeplitz([1.001 * r[0], *r[1:5]], r[1:])
    np.testing.assert_allclose(y, signal.lfilter([1, *-a], 1, x), atol=0.01)


@pytest.mark.parametrize("wavelet", [[1, -1.6, 0.8], [1, -0.9j], [1, 0, 0, 0, 0.7]])
def test_whiten_recovers_the_innovations_and_follows_a_change(wavelet):
    noise = np.random.default_rng(1).normal(size=60000) * 1e4
    x = np.append(
        signal.lfilter([1], [1, 0.9], noise[:20000]), signal.lfilter([1], wavelet, noise[20000:])
    )
    y = Whiten(length=8, gap=4 if len(wavelet) == 5 else 1, prewhitening=0, memory=3000).process(x)
    assert np.linalg.norm((y - noise)[45000:]) < 0.1 * np.linalg.norm(noise[45000:])


@pytest.mark.parametrize(
    ("method", "edges", "gains"),
    [
        ("lowpass", 100, [1, 0]),
        ("highpass", 100, [0, 1]),
        ("bandpass", [100, 300], [0, 1, 0]),
        ("bandstop", [100, 300], [1, 0, 1]),
    ],
)
def test_band_filters_equal_scipys_least_squares(method, edges, gains):
    bands = [0, *(edge + side for edge in np.atleast_1d(edges) for side in (-15, 15)), 500]
    wanted = signal.firls(101, bands, np.repeat(gains, 2), fs=1000)
    np.testing.assert_allclose(
        getattr(design, method)(edges, 1000, 101, 30).taps, wanted, atol=1e-8
    )
    made = getattr(design, method)(edges, 1000)
    assert made.stopband_gain < 1e-3 and made.passband_ripple < 1e-3


@pytest.mark.parametrize("block", [1, 300])
def test_filters_can_start_in_the_steady_state(block):
    x = 5e4 + np.random.default_rng(2).normal(size=(300, 2))
    shelf = {"type": "lowshelf", "frequency": 300, "gain_db": 6, "channels": [2]}
    for kind, settings in [
        (Fir, {"taps": np.hanning(200)}),
        (Iir, {"sos": signal.butter(4, 0.05, output="sos")}),
        (Iir, dict(zip("ba", signal.butter(3, 0.05, "high"), strict=True))),
        (Peq, {"filters": [shelf]}),
    ]:
        node = kind(**settings, initial="steady")
        y = np.vstack([node.process(x[n : n + block]) for n in range(0, 300, block)])
        wanted = kind(**settings).process(np.pad(x, ((20000, 0), (0, 0)), "edge"))[20000:]
        np.testing.assert_allclose(y, wanted, rtol=1e-9, atol=1e-5)
