"""Rates, delays and the positions of changes, across nodes that change the rate."""

import numpy as np
import pytest
import soundfile
from scipy import signal

from unsmear import Pipeline

PLACEMENTS = pytest.mark.parametrize("placement", ["inline", "process"])


def run(folder, x, nodes, **options):
    np.save(folder / "in.npy", np.asarray(x, float))
    source = {"name": "in", "type": "file_source", "path": folder / "in.npy"}
    options = {"rate": 48000, "precision": "double", "placement": "inline", **options}
    return Pipeline(nodes=[source, *nodes, sink(folder, "out.npy")], **options).run()


def sink(folder, name):
    return {"name": name, "type": "file_sink", "path": folder / name}


@pytest.mark.parametrize(
    ("up", "down", "length"), [(3, 2, 3), (1, 4, 10), (4, 1, 12), (2, 7, 30), (5, 3, 7)]
)
def test_with_tail_the_whole_of_upfirdn_comes_out(tmp_path, up, down, length):
    x, taps = [1, 2, 3, 4, 5], np.arange(1, length + 1)
    nodes = [{"type": "resample", "up": up, "down": down, "taps": taps}]
    run(tmp_path, x, nodes, tail=True, block=1)
    y, expected = np.load(tmp_path / "out.npy").tolist(), signal.upfirdn(taps, x, up, down).tolist()
    zeros = 0 if length % up == 0 else len(y) - len(expected)
    assert y == expected + [0] * zeros
    assert 0 <= zeros <= up / down + 1


@PLACEMENTS
def test_changes_and_fades_scale_and_a_wav_gets_the_new_rate(tmp_path, placement):
    nodes = [
        {"type": "decimate", "factor": 4, "taps": [1]},
        {"name": "slow", "type": "gain", "stage": "slow"},
        sink(tmp_path, "slow.wav"),
        {"name": "back", "type": "interpolate", "factor": 6, "taps": [1] * 6, "input": "decimate"},
        {"name": "fast", "type": "gain"},
    ]
    schedule = [
        {"at": 101, "fade": 0, "changes": {"slow": {"gain": 0.5}, "fast": {"gain": 0.5}}},
        {"at": 203, "fade": 40, "changes": {"slow": {"gain": 0}, "fast": {"gain": 0}}},
    ]
    # Blocks of 3 leave some frames with no decimated sample.
    run(tmp_path, np.ones(301), nodes, schedule=schedule, block=3, placement=placement)
    slow, rate = soundfile.read(tmp_path / "slow.wav")
    assert rate == 12000
    for y, ratio in ((slow, 0.25), (np.load(tmp_path / "out.npy"), 1.5)):
        step, ramp, end = np.ceil(np.array([101, 203, 301]) * ratio)
        m = np.arange(end)
        expected = np.where(m < step, 1, 0.5 * np.clip(1 - (m - ramp) / (40 * ratio), 0, 1))
        np.testing.assert_allclose(y, expected, atol=1e-7)


def test_a_resampler_changes_on_its_own_output_sample(tmp_path):
    nodes = [{"type": "resample", "up": 3, "down": 7, "taps": [1, 1, 1]}]
    schedule = [{"at": 100, "fade": 0, "changes": {"resample": {"taps": [2, 2, 2]}}}]
    run(tmp_path, np.ones(140), nodes, schedule=schedule)
    assert np.load(tmp_path / "out.npy").tolist() == [1] * 43 + [2] * 17


@PLACEMENTS
def test_down_and_up_stays_in_step_with_a_reference(tmp_path, placement):
    x = np.random.default_rng(0).normal(size=3001)
    x = signal.lfilter(signal.firwin(401, 0.08, window=("kaiser", 10)), 1, x)
    meter = {"type": "lms", "taps": [1], "frozen": True, "output": "error", "reference": "in"}
    nodes = [
        {"type": "decimate", "factor": 7},
        {"type": "interpolate", "factor": 7},
        {**meter, "delay": 2 * 448},
    ]
    result = run(tmp_path, x, nodes, block=50, placement=placement)["nodes"]
    assert (result["decimate"]["delay"], result["interpolate"]["delay"]) == (448, 64)
    error = np.load(tmp_path / "out.npy")
    assert len(error) == len(x)
    assert np.abs(error).max() < 1e-4 * np.abs(x).max()


@pytest.mark.parametrize("length", [5, 6, 7, 8])
def test_the_tail_of_an_upsampler_after_a_decimator_is_whole(tmp_path, length):
    x, taps = np.arange(1.0, 10), np.arange(1, length + 1)
    nodes = [
        {"type": "decimate", "factor": 4, "taps": [1]},
        {"type": "interpolate", "factor": 4, "taps": taps},
    ]
    run(tmp_path, x, nodes, tail=True)
    assert np.load(tmp_path / "out.npy").tolist() == signal.upfirdn(taps, x[::4], 4).tolist()
