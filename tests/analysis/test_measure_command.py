"""`unsmear measure` on simulated rooms, and `unsmear init --from`."""

import json
import shlex
import sys

import numpy as np
import pytest
import soundfile
from scipy import signal

from running import ROOT, command
from unsmear import Pipeline

QUICK = ["--duration", "0.5 s", "--length", "100 ms", "--no-plot"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Two loudspeakers, the second 7 samples further away; and no PortAudio."""
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    taps = np.zeros((20, 2))
    taps[:3, 0], taps[7:9, 1] = [1, 0.5, 0.25], [-0.8, 0.4]
    soundfile.write(tmp_path / "pair.wav", taps, 8000, "FLOAT")
    return tmp_path


def test_each_output_gets_a_column_on_one_time_axis(folder):
    more = ["--simulate-latency", "25 ms", "--simulate-noise-db", -80, "--json"]
    done = command("measure", "--simulate", "pair.wav", *QUICK, *more, cwd=folder)
    figures = json.loads(done.stdout)
    assert [row["latency"] for row in figures["channels"]] == [200, 207]
    assert (figures["latency_ms"], figures["warnings"]) == (25, [])
    taps, rate = soundfile.read(folder / "room.wav")
    assert (taps.shape, rate) == ((800, 2), 8000)
    found, true = (
        np.array([signal.freqz(column, worN=np.linspace(0.1, 2.9))[1] for column in columns.T])
        for columns in (taps, soundfile.read(folder / "pair.wav")[0])
    )
    np.testing.assert_allclose(abs(found), abs(true), rtol=0.01)
    np.testing.assert_allclose(found[1] / found[0], true[1] / true[0], rtol=0.02)


def test_the_printed_design_command_corrects_a_cabinet_safely(tmp_path, data):
    cabinet = data / "ir_speaker/tuna_guitar_cabinet.wav"
    done = command(
        "measure",
        "--simulate",
        cabinet,
        "--duration",
        "1 s",
        "--length",
        "200 ms",
        "--repeats",
        1,
        cwd=tmp_path,
    )
    assert (tmp_path / "room.png").stat().st_size > 10_000
    design, run = (shlex.split(line) for line in done.stdout.splitlines() if "  unsmear" in line)
    figures = json.loads(command(*design[1:], "--json", cwd=tmp_path).stdout)
    assert figures["peak_gain_db"] <= 6.01
    assert figures["deviation_db"] < figures["uncorrected_deviation_db"] / 2
    assert (tmp_path / run[2]).is_file()


def test_clipping_is_reported(folder):
    done = command("measure", "--simulate", "pair.wav", *QUICK, "--level-db", 0, cwd=folder)
    assert done.returncode == 0 and "clipping" in done.stderr


def test_silence_keeps_the_last_measurement(folder):
    (folder / "room.wav").write_text("good")
    drowned = ["--level-db", -100, "--simulate-noise-db", -20]
    done = command("measure", "--simulate", "pair.wav", *QUICK, *drowned, cwd=folder)
    assert done.returncode == 1 and "silence" in done.stderr
    assert (folder / "room.wav").read_text() == "good"


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("--level-db 3", "-100 to 0"),
        ("--level-db nan", "-100 to 0"),
        ("--duration 3", "a time with its unit"),
        ("--length soon", "not a duration"),
        ("--band 100 9000", "between 1 and 3800"),
        ("--output-channel 5", "choose from 1 to 2"),
        ("--output-channel left", "write 1,2"),
        ("--input-channel 1,1,1", "one for each"),
        ("-o pair.wav", "would be lost"),
        ("-o missing/room.wav", "writable folder"),
        ("-o room.mp3", "use .wav"),
        ("--device usb", "uses no device"),
        ("--rate 192000 --duration 60s --repeats 16", "lower --duration"),
    ],
)
def test_bad_arguments_are_refused_with_a_remedy(folder, words, remedy):
    done = command("measure", "--simulate", "pair.wav", *words.split(), cwd=folder)
    assert done.returncode == 2 and remedy in done.stderr
    assert [path.name for path in folder.iterdir()] == ["pair.wav"]


@pytest.mark.parametrize("name", ["measure", "devices"])
def test_without_sounddevice_the_remedy_is_given(folder, name):
    done = command(name, cwd=folder)
    assert done.returncode == 2 and "pip install sounddevice" in done.stderr


@pytest.mark.parametrize("name", [path.stem for path in sorted(ROOT.glob("pipelines/*.yaml"))])
def test_init_writes_every_shipped_pipeline(tmp_path, name):
    assert command("init", "--from", name, cwd=tmp_path).returncode == 0
    text = (tmp_path / "config.yaml").read_text()
    assert "nodes:" in text and "pipelines/" not in text


def test_init_brings_the_files_that_a_pipeline_reads_and_overwrites_nothing(tmp_path):
    (tmp_path / "lowpass.txt").write_text("mine")
    assert "in the way" in command("init", "--from", "image", cwd=tmp_path).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    (tmp_path / "lowpass.txt").unlink()
    command("init", "--from", "image", cwd=tmp_path)
    Pipeline.load(tmp_path / "config.yaml")
    assert {path.name for path in tmp_path.iterdir()} == {"config.yaml", "card.tif", "lowpass.txt"}
    assert "did you mean 'room'" in command("init", "--from", "rom", cwd=tmp_path).stderr
