"""The shipped 2-D pipelines, and what they do to their signals."""

import numpy as np
import pytest
from PIL import Image
from scipy.signal import fftconvolve

from running import ROOT
from unsmear import Pipeline, design
from unsmear.nodes import Signal

FOLDER = ROOT / "pipelines"


def decibels(x, reference):
    return 20 * np.log10(np.linalg.norm(x) / np.linalg.norm(reference))


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("fan.txt", lambda: design.fan2d(23, 0.16, keep="fast")),
        ("lowpass.txt", lambda: design.lowpass2d(27, 0.4, 0.6)),
    ],
)
def test_a_shipped_kernel_is_the_designers(name, make):
    np.testing.assert_allclose(np.loadtxt(FOLDER / name), make().taps, rtol=0, atol=1e-8)


def test_the_fan_removes_the_slow_wave_and_keeps_the_fast(tmp_path):
    paths = {"before.path": tmp_path / "before.npy", "out.path": tmp_path / "after.npy"}
    Pipeline.load(FOLDER / "fan.yaml", {**paths, "placement": "inline"}).run()
    sweep = {"frequency": 40, "end_frequency": 80, "duration": 1000, "channel_delay": 0.2}
    fast = Signal(kind="sweep", rate=500, channels=96, **sweep).read(1000)
    inside = np.s_[11:-11, 11:-11]
    before, after = (decibels((np.load(p) - fast)[inside], fast[inside]) for p in paths.values())
    assert before == pytest.approx(9.5, abs=0.1)
    assert after < -25


def test_the_low_pass_lines_up_in_colour_and_removes_fine_detail(tmp_path):
    Pipeline.load(FOLDER / "image.yaml", {"out.path": tmp_path / "out.png"}).run()
    with Image.open(FOLDER / "card.tif") as card, Image.open(tmp_path / "out.png") as result:
        x, y = np.asarray(card, float), np.asarray(result, float)
    wanted = fftconvolve(x, np.loadtxt(FOLDER / "lowpass.txt")[..., None], "same")
    np.testing.assert_allclose(y, wanted.clip(0, 255), rtol=0, atol=0.51)
    window = np.outer(np.hanning(len(x)), np.hanning(x.shape[1]))
    fine = np.abs(np.fft.fftfreq(x.shape[1])) > 0.31
    before, after = (np.fft.fft2(image[..., 1] * window)[:, fine] for image in (x, y))
    assert decibels(after, before) < -30
