import os
import signal
import socket
import subprocess

import numpy as np
import pytest
import soundfile

from running import is_alive, service, unsmear, wait_until, write_pipeline
from unsmear import InputError, Pipeline

NODES = [
    {"name": "src", "type": "signal", "kind": "sine", "frequency": 1000},
    {"name": "one", "type": "gain"},
    {"name": "two", "type": "gain"},
    {"name": "three", "type": "gain"},
    {"name": "out", "type": "file_sink", "path": "out.wav"},
]


def assert_whole_sine(path, at_least):
    y, rate = soundfile.read(path)
    assert len(y) >= at_least
    np.testing.assert_allclose(y, np.sin(2 * np.pi * 1000 * np.arange(len(y)) / rate), atol=1e-5)


def ask_ps(field, pid):
    return int(subprocess.check_output(["ps", "-o", f"{field}=", "-p", str(pid)]))


@pytest.mark.parametrize(
    ("number", "placement"), [(signal.SIGINT, "process"), (signal.SIGTERM, "inline")]
)
def test_a_signal_drains_and_leaves_a_valid_file(tmp_path, number, placement):
    with service(tmp_path, NODES, rate=48000, placement=placement) as running:
        running.reach(2000)
        sent, pids = running.client.status()["position"], running.pids().values()
        os.killpg(running.process.pid, number)  # to the whole group, as a terminal does
        assert running.exit_code() == 0
    assert_whole_sine(tmp_path / "out.wav", sent)
    assert not any(map(is_alive, pids))


@pytest.mark.parametrize(("victim", "cause"), [("one", "SIGKILL"), ("two", "SIGTERM")])
def test_a_dead_stage_ends_the_run_with_its_name_and_cause(tmp_path, victim, cause):
    with service(tmp_path, NODES, rate=48000, realtime=False) as running:
        running.reach(2000)
        pids = running.pids()
        os.kill(pids[victim], signal.Signals[cause])
        assert running.exit_code() == 1
        assert f"error: stage '{victim}' was" in running.log
        assert cause in running.log
    assert_whole_sine(tmp_path / "out.partial.wav", 2000)
    assert not any(map(is_alive, pids.values()))


def test_killing_the_supervisor_leaves_no_process_even_a_stopped_one(tmp_path):
    with service(tmp_path, NODES, rate=48000) as running:
        running.reach(2000)
        pids = running.pids()
        everyone = [*pids.values(), ask_ps("ppid", pids["one"])]
        os.kill(pids["two"], signal.SIGSTOP)
        running.process.kill()
        wait_until(lambda: not any(map(is_alive, everyone)), seconds=30)
    assert_whole_sine(tmp_path / "out.wav", 2000)


def test_a_slow_reader_holds_the_source_back_and_loses_nothing(tmp_path):
    with service(tmp_path, NODES, rate=48000, realtime=False) as running:
        running.reach(1)
        last = running.pids()["three"]
        os.kill(last, signal.SIGSTOP)
        written = (tmp_path / "out.wav").stat().st_size // 4
        positions = [-1]

        def source_waits():
            positions.append(running.client.status()["position"])
            return positions[-1] == positions[-2]

        wait_until(source_waits, seconds=30)
        assert positions[-1] - written < 1_000_000
        os.kill(last, signal.SIGCONT)
        total = running.client.stop()["position"]
        assert running.exit_code() == 0
    assert_whole_sine(tmp_path / "out.wav", total)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_node_that_fails_is_named(tmp_path):
    (tmp_path / "out.wav").symlink_to("/dev/full")
    done = unsmear("run", write_pipeline(tmp_path, NODES, rate=48000))
    assert done.returncode == 1
    assert "out: " in done.stderr and "No space left" in done.stderr


def test_a_control_endpoint_in_use_is_refused_before_any_output_is_touched(tmp_path):
    nodes = [NODES[0], {"type": "file_sink", "path": tmp_path / "out.wav"}]
    (tmp_path / "notes").write_text("mine")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for endpoint in (f"tcp://127.0.0.1:{taken.getsockname()[1]}", f"ipc://{tmp_path}/notes"):
            with pytest.raises(InputError, match="cannot listen"):
                Pipeline(rate=8000, nodes=nodes, control={"endpoint": endpoint}).run()
    assert [path.name for path in tmp_path.iterdir()] == ["notes"]
    assert (tmp_path / "notes").read_text() == "mine"
