import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread

from running import COMMAND, ROOT, command, unsmear, write_pipeline
from unsmear import Pipeline


def test_the_starter_is_the_default_pipeline_and_recovers_from_its_change(tmp_path):
    assert unsmear("init", cwd=tmp_path).returncode == 0
    assert (tmp_path / "config.yaml").read_text() == (ROOT / "config.yaml").read_text()
    assert unsmear("init", cwd=tmp_path).returncode == 2
    done = unsmear("run", "--set", "realtime=false", "--json", cwd=tmp_path)
    result = json.loads(done.stdout)
    assert len({stage["pid"] for stage in result["stages"]}) == 3
    assert result["revision"] == 1
    assert result["nodes"]["eq"]["before_db"] > -10
    assert result["nodes"]["eq"]["after_db"] < -40
    assert imread(tmp_path / "unsmear.png").std() > 0.05


def test_speech_is_restored_over_zeromq(tmp_path, data):
    speech = data / "audio/speech_male_xmas_48k.wav"
    overrides = ["--set", f"voice.path={speech}", "--set", "out.path=restored.wav"]
    done = unsmear("run", ROOT / "pipelines/speech.yaml", *overrides, cwd=tmp_path)
    assert "through 3 stages" in done.stdout
    assert "eq: error before" in done.stdout
    x, y = soundfile.read(speech)[0], soundfile.read(tmp_path / "restored.wav")[0]
    half = len(x) // 2
    assert 20 * np.log10(np.linalg.norm((y - x)[half:]) / np.linalg.norm(x[half:])) < -40


def test_an_ending_that_fades_out_is_named_beside_its_error(tmp_path):
    x = np.random.default_rng(1).normal(0, 0.1, 8192) * np.repeat([1, 1, 1, 1e-3], 2048)
    soundfile.write(tmp_path / "in.wav", x, 8000, "FLOAT")
    words = ["--set", "voice.path=in.wav", "--set", "out.path=o.wav", "--set", "placement=inline"]
    done = command("run", ROOT / "pipelines/speech.yaml", *words, cwd=tmp_path)
    assert "in the last quarter, where the reference is 59 dB down" in done.stdout


def test_the_live_pipeline_runs():
    overrides = {"control": None, "realtime": False, "test.duration": "3 s"}
    result = Pipeline.load(ROOT / "pipelines/live.yaml", overrides).run()
    assert result["nodes"]["eq"]["after_db"] < -40


def test_faults_are_reported(tmp_path):
    np.save(tmp_path / "in.npy", [1, np.nan, 1])
    nodes = [{"type": "file_source", "path": "in.npy"}, {"name": "[red]f", "type": "gain"}]
    done = unsmear("run", write_pipeline(tmp_path, nodes, rate=8, placement="inline"))
    assert done.returncode == 0
    assert "warning: [red]f: NaN or infinite samples" in done.stderr
    assert "[red]f: nonfinite 1" in done.stdout


def test_a_filters_own_delay_is_shown(tmp_path):
    nodes = [{"type": "signal"}, {"type": "fir", "taps": [0] * 4000 + [1, 0.5]}]
    assert "4,000 (500 ms)" in unsmear("check", write_pipeline(tmp_path, nodes, rate=8000)).stdout


def test_the_node_reference_is_current():
    assert command("nodes", "--markdown").stdout == (ROOT / "docs/reference/nodes.md").read_text()
    assert json.loads(command("nodes", "lms", "--json").stdout)["properties"]["step"]["live"]
    assert "did you mean 'lms'?" in command("nodes", "lsm").stderr


@pytest.mark.parametrize(
    "arguments",
    [["--help"], ["ctl", "--help"], ["check", ROOT / "config.yaml"], ["nodes"]],
    ids=str,
)
def test_light_commands_load_no_heavy_library(arguments):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "unsmear.cli.commands" in loaded
    assert not loaded & {"numba", "scipy", "matplotlib"}


PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def test_a_file_ten_times_as_long_takes_the_same_memory(tmp_path):
    overrides = ["--set", "voice.path=in.wav", "--set", "out.path=out.wav", "--set", "block=2048"]
    command = [*COMMAND, "run", ROOT / "pipelines/speech.yaml", *overrides]
    peaks = []
    for length in (1000, 1_000_000, 10_000_000):  # the first run may compile, which takes memory
        x = np.random.default_rng(0).integers(-9999, 9999, length, np.int16)
        soundfile.write(tmp_path / "in.wav", x, 48000)
        peaks.append(
            int(subprocess.check_output([sys.executable, "-c", PEAK, *command], cwd=tmp_path))
        )
        assert soundfile.info(tmp_path / "out.wav").frames == length
    assert peaks[2] < 1.03 * peaks[1]
