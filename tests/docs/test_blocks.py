"""Each page's blocks are run. Where a page promises a result, that is checked too."""

import csv
import re
import shutil

import numpy as np
import pytest
import segyio
import zmq
from scipy.linalg import convolution_matrix

from docs.pages import PAGES, blocks_of, lines_of, text_of
from docs.reader import Reader
from unsmear import Receiver

#: These have a test of their own, below.
WITH_RESULTS = (
    "README.md",
    "channel-experiment.md",
    "sensor-correction.md",
    "seismic.md",
    "design-multirate.md",
    "streaming.md",
)
WITH_BLOCKS = [
    page for page in PAGES if {"sh", "python", "yaml"} & {b.language for b in blocks_of(page)}
]


@pytest.fixture
def follow(tmp_path, monkeypatch):
    def followed(page):
        with Reader(page, tmp_path, monkeypatch) as reader:
            reader.follow()
        return reader

    return followed


@pytest.mark.parametrize("page", [page for page in WITH_BLOCKS if page not in WITH_RESULTS])
def test_a_page_can_be_followed(follow, page):
    if page == "files.md":
        pytest.importorskip("sigmf")
    follow(page)


def test_the_readme_learns_the_taps_that_it_names(follow):
    taps = follow("README.md").names["eq"].taps
    np.testing.assert_allclose(taps[:3], [1, -0.667, 0.111], atol=0.002)


def test_the_channel_experiment_gives_falling_curves(follow, tmp_path):
    follow("channel-experiment.md")
    with (tmp_path / "link-results/pooled.csv").open() as file:
        rows = {(row["eq"], float(row["hiss.ebn0_db"])): row for row in csv.DictReader(file)}
    for name in ("linear", "DFE"):
        assert float(rows[name, 10]["ber_high"]) < float(rows[name, 4]["ber_low"]) / 10 < 0.01
    drawn = {path.stem for path in tmp_path.glob("link-results/*.png")}
    assert drawn == {"ber", "ser", "mse", "learning", "constellations", "eyes"}


def test_the_documented_header_makes_a_frame(follow):
    header = follow("streaming.md").names["header"]
    samples = np.arange(6, dtype="<f8").reshape(3, 2)
    with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        port = sender.bind_to_random_port("tcp://127.0.0.1")
        with Receiver(f"tcp://127.0.0.1:{port}", dtype="float64", channels=2) as receiver:
            sender.send(header(0, 3, 2, 1, 1) + samples.tobytes())
            np.testing.assert_array_equal(receiver.receive(30), samples)


def test_the_multirate_guide_gives_the_figures_of_its_table(follow):
    page = "design-multirate.md"
    reader = follow(page)
    rows = re.findall(r"\| (?:none|`(--.*)`) \| ([\d.]+) \| ([\d.]+) \|", text_of(page))
    assert len(rows) == 3
    for flags, *figures in rows:
        reader.type(f"{lines_of(blocks_of(page)[0])[-1]} {flags}")
        assert re.findall(r"s[na]r +(\S+) dB", reader.printed)[-2:] == figures


def test_the_seismic_guide_sharpens_a_section(follow, data, tmp_path):
    shutil.copytree(data / "seismic", tmp_path, dirs_exist_ok=True)
    follow("seismic.md")
    flatness = []
    for name in ("f3.sgy", "sharp.sgy"):
        with segyio.open(tmp_path / name) as file:
            power = np.mean(abs(np.fft.rfft(file.trace.raw[:])) ** 2, axis=0)
        flatness.append(np.exp(np.log(power).mean()) / power.mean())
    assert flatness[1] > 3 * flatness[0]


def test_the_sensor_guide_gives_its_figures(follow, data, tmp_path):
    page = "sensor-correction.md"
    shutil.copytree(data / "sensor_pair", tmp_path, dirs_exist_ok=True)
    reader, guide = follow(page), text_of(page)
    for line in lines_of(blocks_of(page)[0])[1:]:
        for name, flag in (("raw", " --regularize 0"), ("chosen", "")):
            plain = line.replace(" --plot", "").replace("table.", f"{name}.")
            reader.type(re.sub(" --regularize 1e-3", flag, plain))

    x, wanted = (
        np.loadtxt(tmp_path / f"hydrophone_{name}_signal.dat")[:, 1]
        for name in ("measured", "reference")
    )
    shifted = convolution_matrix(x, 64)[32:1032]
    results = [x * (x @ wanted) / (x @ x), shifted @ np.linalg.lstsq(shifted, wanted)[0]]
    for name in ("raw", "chosen", "table", "pair"):
        results.append(np.loadtxt(tmp_path / f"by_{name}.csv", delimiter=",", skiprows=1)[:, 1])
    errors = [10 * np.log10(np.sum((y - wanted) ** 2) / np.sum(wanted**2)) for y in results]
    assert [f"{error:.1f}" for error in errors] == re.findall(r"\| (-[\d.]+) dB \|", guide)
    assert max(errors[3:]) < errors[1]
    held_out = float(re.search(r"held out error +(\S+)", reader.printed)[1])
    assert f"it is {held_out:.1f} dB" in guide
