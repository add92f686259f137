"""Nothing that was recorded is lost, and no loss goes unsaid."""

import os
import shutil
import signal

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from running import command, service, wait_until, write_pipeline
from unsmear import InputError, Pipeline, RunError
from unsmear.nodes import FileSink, FileSource, Signal

NOISE = {"name": "src", "type": "signal", "seed": 1, "amplitude": 0.1}


def sink(path, **settings):
    return {"name": "out", "type": "file_sink", "path": str(path), **settings}


@pytest.mark.parametrize("suffix", [".wav", ".sigmf-meta"])
def test_a_restart_keeps_the_partial_recording_and_says_so(tmp_path, suffix):
    nodes, lengths = [NOISE, sink(f"out{suffix}")], []
    for _ in range(2):
        with service(tmp_path, nodes, rate=8000, placement="inline") as running:
            running.reach(3000)
        lengths.append(len(FileSource(path=tmp_path / f"out{suffix}").read(10**6)))
    with service(tmp_path, nodes, rate=8000, placement="inline") as running:
        running.client.stop()
        assert running.exit_code() == 0
    assert f"kept as {tmp_path}/out.partial2{suffix}" in running.log
    assert f"wrote {tmp_path}/out{suffix}" in running.log
    for tag, length in zip(("", "2"), lengths, strict=True):
        assert (
            len(FileSource(path=tmp_path / f"out.partial{tag}{suffix}").read(10**6)) == length > 0
        )


def test_each_start_records_into_a_folder_of_its_own(tmp_path):
    path = write_pipeline(
        tmp_path, [{**NOISE, "duration": 100}], rate=8000, record="kept", placement="inline"
    )
    runs = [command("run", path) for _ in range(3)]
    assert [run.returncode for run in runs] == [0] * 3
    assert f"goes to {tmp_path}/kept-3" in runs[2].stderr and "kept-3" in runs[2].stdout
    for name in ("kept", "kept-2", "kept-3"):
        assert Pipeline.replay(tmp_path / name).run()["position"] == 100


@pytest.mark.parametrize("remove", [shutil.rmtree, lambda folder: os.unlink(folder / "out.wav")])
def test_a_run_whose_output_is_removed_says_so_and_fails(tmp_path, remove):
    (tmp_path / "sub").mkdir()
    with service(tmp_path, [NOISE, sink("sub/out.wav")], rate=8000, placement="inline") as running:
        remove(tmp_path / "sub")
        wait_until(lambda: "sub/out.wav was removed" in running.log)
        running.client.stop()
        assert running.exit_code() == 1


def test_a_removal_just_before_the_end_is_noticed(tmp_path):
    node = FileSink(path=tmp_path / "out.flac")
    node.process(np.zeros(100))
    os.unlink(tmp_path / "out.flac")
    with pytest.raises(RunError, match=r"out\.flac was removed"):
        node.close()


@given(rotate=st.integers(20, 400), cuts=st.lists(st.integers(0, 300), max_size=5))
def test_rotated_files_join_sample_for_sample(tmp_path_factory, rotate, cuts):
    folder, x = tmp_path_factory.mktemp("series"), np.arange(300, dtype="float32")
    with FileSink(path=folder / "a.b.wav", rotate=rotate) as node:
        for block in np.split(x, sorted(cuts)):
            node.process(block)
    parts = [soundfile.read(path)[0] for path in sorted(folder.iterdir())]
    assert [len(part) for part in parts[:-1]] == [rotate] * (299 // rotate)
    np.testing.assert_array_equal(np.concatenate(parts), x)


def test_keep_leaves_the_newest_and_a_new_run_carries_the_numbers_on(tmp_path):
    (tmp_path / "out.notes.wav").touch()
    nodes = [{**NOISE, "duration": 350}, sink("out.wav", rotate=100, keep=5)]
    path = write_pipeline(tmp_path, nodes, rate=8000, placement="inline")
    said = [command("run", path).stdout for _ in range(2)]
    assert f"wrote {tmp_path}/out.0005.wav to {tmp_path}/out.0008.wav (4 files)" in said[1]
    names = sorted(each.name for each in tmp_path.glob("out*"))
    assert names == [*(f"out.000{n}.wav" for n in range(4, 9)), "out.notes.wav"]
    with pytest.raises(InputError, match="keep: needs `rotate`"):
        FileSink(path=tmp_path / "out.wav", keep=2)


def test_the_times_in_rotated_tables_run_on(tmp_path):
    with FileSink(path=tmp_path / "out.csv", rotate=2, rate=10) as node:
        node.process(np.ones(4))
    assert np.loadtxt(tmp_path / "out.0002.csv", delimiter=",", skiprows=1)[:, 0].tolist() == [
        0.2,
        0.3,
    ]


def test_a_series_stays_in_step_through_a_restart_of_its_stage(tmp_path):
    (tmp_path / "out.0006.npy").touch()
    nodes = [
        {"type": "signal", "kind": "sine", "frequency": 7},
        {"type": "gain"},
        {"type": "delay", "delay": 0},
        sink("out.npy", rotate=1000),
    ]
    with service(tmp_path, nodes, rate=8000, block=64) as running:
        running.reach(2500)
        os.kill(running.pids()["delay"], signal.SIGKILL)
        wait_until(lambda: running.client.status()["restarts"])
        running.reach(running.client.status()["position"] + 2500)
        position = running.client.stop()["position"]
    parts = [np.load(path).ravel() for path in sorted(tmp_path.glob("out.*.npy"))[1:]]
    y, x = np.concatenate(parts), Signal(kind="sine", frequency=7, rate=8000).read(position)
    assert {len(part) for part in parts[:-1]} == {1000} and np.count_nonzero(y[-1000:]) > 990
    np.testing.assert_allclose(y[y != 0], x[y != 0], atol=1e-6)
