"""An output file is whole, or is marked as partial."""

import os
import signal

import numpy as np
import pytest
import soundfile

from running import command, service, wait_until, write_pipeline
from unsmear import Pipeline
from unsmear.errors import RunError
from unsmear.nodes import FileSink

needs_full_disk = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


def pipeline(folder, duration, *names, **options):
    sinks = [{"name": name[:-4], "type": "file_sink", "path": name} for name in names]
    nodes = [{"type": "signal", "duration": duration}, *sinks]
    return write_pipeline(folder, nodes, **{"rate": 48000, "placement": "inline", **options})


def test_success_clears_the_mark(tmp_path):
    (tmp_path / "out.wav.partial").touch()
    assert command("run", pipeline(tmp_path, 100, "out.wav")).returncode == 0
    assert sorted(os.listdir(tmp_path)) == ["out.wav", "pipeline.yaml"]


def test_a_killed_stage_leaves_its_output_renamed(tmp_path):
    nodes = [{"type": "signal", "duration": "1 h"}, {"type": "file_sink", "path": "out.wav"}]
    with service(tmp_path, nodes, rate=48000, block=1, realtime=False) as running:
        running.reach(100)
        os.kill(running.pids()["signal"], signal.SIGKILL)
        assert running.exit_code() == 1
    assert f"partial output: {tmp_path / 'out.partial.wav'}" in running.log
    assert not (tmp_path / "out.wav").exists()
    assert soundfile.info(tmp_path / "out.partial.wav").frames > 0


def test_a_file_run_that_is_stopped_is_marked(tmp_path):
    with Pipeline.load(pipeline(tmp_path, "1 h", "out.wav", block=1)).start() as run:
        pass
    assert "out.wav is partial: the run was stopped" in run.wait()["notices"][-1]
    assert (tmp_path / "out.wav.partial").exists()


@needs_full_disk
def test_a_file_that_was_never_opened_is_left_alone(tmp_path):
    (tmp_path / "full.wav").symlink_to("/dev/full")
    (tmp_path / "old.wav").write_text("precious")
    assert command("run", pipeline(tmp_path, 100, "full.wav", "old.wav")).returncode == 1
    assert [path.read_text() for path in tmp_path.glob("old*")] == ["precious"]


@needs_full_disk
def test_a_live_run_goes_on_without_a_file_and_fails_at_its_end(tmp_path):
    (tmp_path / "full.ogg").symlink_to("/dev/full")
    path = pipeline(tmp_path, None, "full.ogg", "out.wav", realtime=True, rate=192000)
    run = Pipeline.load(path).start()
    wait_until(lambda: run.status()["nodes"]["full"]["counters"].get("unwritten", 0) > 1000)
    with pytest.raises(RunError, match=r"full\.ogg: No space"):
        run.stop()
    assert soundfile.info(tmp_path / "out.wav").frames == run.status()["position"]
    assert [path.name for path in tmp_path.glob("*.partial")] == ["full.ogg.partial"]


def test_a_slow_stream_reaches_the_disk_at_once(tmp_path):
    with Pipeline.load(pipeline(tmp_path, None, "a.npy", rate=20, block=2, realtime=True)).start():
        wait_until(lambda: len(np.load(tmp_path / "a.npy")) >= 4, seconds=20)


@pytest.mark.parametrize("name", ["a.wav", "a.npy"])
def test_a_file_is_carried_on_after_a_kill_in_mid_write(tmp_path, name):
    x, path = np.linspace(-1, 1, 20, dtype=np.float32), tmp_path / name
    with FileSink(path=path) as sink:
        sink.process(x[:10])
        state = sink.save_state()
    with path.open("ab") as file:
        file.write(b"\1" * 61)
    with FileSink(path=path) as sink:
        sink.load_state(state)
        sink.process(x[10:])
    np.testing.assert_array_equal(np.load(path) if name == "a.npy" else soundfile.read(path)[0], x)
