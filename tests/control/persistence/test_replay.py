"""A replay is compared, byte for byte, with what the live run wrote."""

import json
import os
import shutil
import signal

import numpy as np
import pytest
import soundfile

from running import command, service, wait_until, write_pipeline
from unsmear import Pipeline

#: A source whose blocks come in uneven lengths, and a sink that must not be there on replay.
OWN = """
import random
import numpy as np
from unsmear.nodes.custom import Engine, Node, Settings, Sink, Source, Stream

class Bursts(Engine):
    clocked = True
    def ready(self, count, timeout):
        return random.randint(1, count)
    def run(self, x):
        return np.random.standard_normal((len(x), 1))

class Radio(Source):
    settings_class, engine_class = Settings, Bursts
    @classmethod
    def output_of(cls, settings, stream, others):
        return Stream(stream.rate)

class Sizes(Engine):
    def run(self, x):
        return x + len(x) / 1000

class Cuts(Node):
    settings_class, engine_class = Settings, Sizes

class Pass(Engine):
    def run(self, x):
        return x

class Speaker(Sink):
    settings_class, engine_class = Settings, Pass
"""


def read(path):
    return soundfile.read(path, dtype="float32")[0]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """A live run whose output depends on its cuts, on chance and on its changes."""
    folder = tmp_path_factory.mktemp("live")
    (folder / "own.py").write_text(OWN)
    (folder / "taps.txt").write_text("1\n0.5\n")
    nodes = [
        {"name": "radio", "type": "own.py:Radio"},
        {"name": "room", "type": "fir", "taps": "taps.txt"},
        {"name": "hiss", "type": "noise", "snr_db": 30},
        {"name": "cuts", "type": "own.py:Cuts"},
        {"name": "eq", "type": "wiener", "length": 8, "reference": "radio"},
        {"name": "level", "type": "gain"},
        {"name": "speaker", "type": "own.py:Speaker"},
        {"name": "out", "type": "file_sink", "path": "out.wav"},
    ]
    schedule = [{"at": 300, "changes": {"hiss": {"snr_db": 20}}}]
    options = {"rate": 8000, "placement": "inline", "schedule": schedule, "record": "kept"}
    with Pipeline.load(write_pipeline(folder, nodes, **options)).start() as run:
        wait_until(lambda: run.status()["position"] > 3000)
        (folder / "taps.txt").write_text("0.3\n1\n-0.2\n")
        run.set({"room": {"taps": "taps.txt"}, "level": {"gain_db": -6}})
        run.set({"room": {"bypass": True}})
        last = run.set({"eq": {"reset": True}, "hiss": {"reset": True}})["at"]
        wait_until(lambda: run.status()["position"] > last + 3000)
    for name in ("own.py", "taps.txt", "pipeline.yaml"):
        (folder / name).unlink()
    return shutil.move(folder / "kept", folder / "moved")


def test_a_live_run_is_repeated_bit_for_bit(recording):
    original = recording.parent / "out.wav"
    written = original.stat().st_mtime_ns
    done = command("replay", recording, "-q")
    assert (done.returncode, done.stderr) == (0, "")
    for name in ("out.wav", "speaker.wav"):
        assert (recording / "replay" / name).read_bytes() == original.read_bytes()
        assert str(recording / "replay" / name) in done.stdout
    assert original.stat().st_mtime_ns == written


def test_set_holds_against_recorded_changes(recording, tmp_path):
    done = command("replay", recording, "--set", "level.gain_db=-6", "--output", tmp_path)
    assert "level.gain_db: --set holds throughout, so 1 recorded" in done.stderr
    live, other = read(recording.parent / "out.wav"), read(tmp_path / "out.wav")
    np.testing.assert_allclose(other[:3000], live[:3000] * 10 ** (-6 / 20), rtol=1e-5)
    np.testing.assert_array_equal(other[-2000:], live[-2000:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["moved", "--set", "radio.length=1"], "is the recorded input"),
        (["moved", "--set", "state_dir=x"], "a replay cannot change this"),
        (["moved", "--set", "eq.lenght=1"], "did you mean 'length'"),
        (["moved", "--output", "."], "would overwrite"),
        (["."], "holds no recording"),
    ],
)
def test_refusals(recording, arguments, message):
    done = command("replay", *arguments, cwd=recording.parent)
    assert done.returncode == 2 and message in done.stderr


def test_a_recording_is_never_overwritten(recording, tmp_path):
    path = write_pipeline(tmp_path, [{"type": "signal", "duration": 10}], rate=8000)
    before = (recording / "run.jsonl").read_bytes()
    assert command("run", path, "--record", recording).returncode == 0
    assert (recording / "run.jsonl").read_bytes() == before
    done = command("run", path, "--record", tmp_path)
    assert done.returncode == 2 and "is not empty" in done.stderr


def test_a_later_version_is_refused(tmp_path):
    (tmp_path / "run.jsonl").write_text('{"format": "unsmear recording", "version": 2}\n')
    assert "upgrade unsmear" in command("replay", tmp_path).stderr


def test_shaped_symbols_a_tail_and_changes_at_one_sample(tmp_path):
    nodes = [
        {"name": "tx", "type": "symbols", "samples_per_symbol": 2, "duration": 1001},
        {"name": "air", "type": "fir", "taps": [1, 0.2, 0.1]},
        {"type": "matched_filter"},
        {"name": "out", "type": "file_sink", "path": "out.npy"},
        {"type": "score", "reference": "tx"},
    ]
    schedule = [{"at": 500, "changes": {"air": {"taps": [gain]}}} for gain in (2, 0.5)]
    path = write_pipeline(tmp_path, nodes, tail=True, placement="inline", schedule=schedule)
    live = json.loads(command("run", path, "--record", tmp_path / "kept", "--json").stdout)
    again = json.loads(command("replay", tmp_path / "kept", "--json").stdout)
    assert again["nodes"]["score"]["mse_db"] == live["nodes"]["score"]["mse_db"]
    assert (tmp_path / "kept/replay/out.npy").read_bytes() == (tmp_path / "out.npy").read_bytes()


def test_a_service_loses_a_stage_and_is_then_killed(tmp_path):
    """One service, since they are dear: its recording, its state and its output."""
    nodes = [
        {"name": "in", "type": "signal", "kind": "white"},
        {"name": "level", "type": "gain"},
        {"name": "out", "type": "file_sink", "path": "out.wav"},
    ]
    options = {"rate": 1000, "block": 10, "state_dir": "state", "record": "kept"}
    with service(tmp_path, nodes, **options) as running:
        at = running.client.set({"level": {"gain_db": -6}})["at"]
        running.reach(at + 400)
        os.kill(first := running.pids()["level"], signal.SIGKILL)
        wait_until(lambda: running.pids()["level"] not in (first, None))
        last = running.client.set({"level": {"gain_db": -12}})
        running.reach(last["at"] + 300)
        running.client.set({"level": {"gain_db": 3}}, at=10**6)
        os.kill(running.pids()["level"], signal.SIGKILL)
        running.process.kill()
    assert "has not finished" in (tmp_path / "out.wav.partial").read_text()
    done = command("replay", tmp_path / "kept")
    assert "not exact: stage 'level'" in done.stderr and "was killed" in done.stderr
    live, again = read(tmp_path / "out.wav"), read(tmp_path / "kept/replay/out.wav")
    assert len(again) >= last["at"] + 100
    np.testing.assert_array_equal(again[: at + 200], live[: at + 200])
    notices = Pipeline.load(tmp_path / "pipeline.yaml", {"record": None}).notices
    assert "restored level.gain_db, 1 change(s) still to come (revision 3)" in notices[0]
