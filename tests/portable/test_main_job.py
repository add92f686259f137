"""The main job, control and the dashboard, with nothing that needs POSIX or a system package.

`scripts/test arm` and `scripts/test windows` run this folder.
"""

import json
import os
import subprocess
import sys
import urllib.request
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
import soundfile
from scipy import signal

from running import COMMAND, ROOT, unsmear, wait_until, write_pipeline
from unsmear import Client, Pipeline, Subscriber, processes
from unsmear.devices.rings import Rings, Route
from unsmear.nodes import Fir, Iir

each_placement = pytest.mark.parametrize("placement", ["process", "inline"])
X = np.random.default_rng(1).uniform(-0.3, 0.3, 20000).astype("float32")
FILTERS = [{"type": "channel", "taps": [1, 0.5]}, {"name": "level", "type": "gain", "gain": 2}]


@contextmanager
def background(folder, *arguments):
    with (log := folder / "log").open("w") as output:
        words = [*COMMAND, *map(str, arguments)]
        process = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def said(label):
        wait_until(
            lambda: "\n" in log.read_text().partition(label)[2] or process.poll() is not None
        )
        assert process.poll() is None, log.read_text()
        return log.read_text().partition(label)[2].split()[0]

    try:
        yield process, said
    finally:
        process.kill()
        process.wait()
    assert "Traceback" not in log.read_text(), log.read_text()


@each_placement
def test_the_default_pipeline_equalizes_and_draws(tmp_path, placement):
    settings = [
        f"--set={each}" for each in ("realtime=false", "control=null", f"placement={placement}")
    ]
    done = unsmear("run", ROOT / "config.yaml", *settings, "--plot", tmp_path / "run.png", "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["nodes"]["eq"]["after_db"] < -40
    assert (tmp_path / "run.png").stat().st_size > 10000


@each_placement
def test_a_service_is_changed_watched_shown_and_stopped(tmp_path, placement):
    np.save(tmp_path / "ones.npy", np.full(800, 0.25))
    source = {"type": "file_source", "path": "ones.npy", "loop": True}
    nodes = [
        source,
        *FILTERS,
        {"name": "fix", "type": "fir", "taps": [1]},
        {"type": "file_sink", "path": "out.wav"},
    ]
    options = {"rate": 8000, "realtime": True, "placement": placement, "state_dir": "state"}
    path = write_pipeline(tmp_path, nodes, **options)
    with background(tmp_path, "run", path, "--web-port", 0) as (process, said):
        with Client(endpoint := said("control: ")) as client:
            at = client.set({"level": {"gain": 1}}, fade=0)["at"]
            assert client.design("inverse", {"length": 16}, taps_of="channel")["error_db"] < -60
            with Subscriber(endpoint) as subscriber:
                assert next(iter(subscriber)).header
            with urllib.request.urlopen(said("web: ") + "api/state", timeout=200) as page:
                assert "state" in json.load(page)
            assert unsmear("ctl", "stop", "-e", endpoint).returncode == 0
        assert process.wait(200) == 0
    y = soundfile.read(tmp_path / "out.wav")[0]
    assert set(y[1:at]) <= {0.75} and set(y[max(at, 1) :]) == {0.375}


def test_spawned_stages_are_restarted_and_end_with_the_run(monkeypatch):
    monkeypatch.setattr(processes, "CAN_FORK", False)
    nodes = [{"type": "signal"}, *FILTERS]
    with Pipeline(rate=8000, realtime=True, nodes=nodes).start() as run:
        run.set({"level": {"gain": 3}})
        psutil.Process(run.status()["stages"][1]["pid"]).kill()
        status = wait_until(lambda: (now := run.status())["restarts"] and now)
        assert run.get("level")["gain"] == 3
    assert not any(psutil.pid_exists(stage["pid"]) for stage in status["stages"])


def test_no_stage_outlives_a_controller_that_is_killed(tmp_path):
    options = {"rate": 8000, "realtime": True, "control": {"endpoint": "tcp://127.0.0.1:*"}}
    path = write_pipeline(tmp_path, [{"type": "signal"}, *FILTERS], **options)
    with background(tmp_path, "run", path) as (_, said), Client(said("control: ")) as client:
        client.get("level")
        stages = [psutil.Process(stage["pid"]) for stage in client.status()["stages"]]

    def is_over(stage):
        try:
            return stage.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(is_over, stages)))


@each_placement
def test_samples_go_through_pipes(tmp_path, placement):
    nodes = [{"type": "stdin_source"}, *FILTERS, {"type": "stdout_sink"}]
    path = write_pipeline(tmp_path, nodes, rate=8000, placement=placement)
    done = subprocess.run([*COMMAND, "run", path], input=X.tobytes(), capture_output=True)
    assert done.returncode == 0, done.stderr
    expected = signal.lfilter([2, 1], 1, X)
    np.testing.assert_allclose(np.frombuffer(done.stdout, "float32"), expected, atol=1e-6)


def test_a_long_temporary_path_is_no_obstacle(tmp_path):
    (long := tmp_path / ("x" * 100)).mkdir()
    path = write_pipeline(tmp_path, [{"type": "signal", "duration": 999}, *FILTERS], rate=8000)
    done = unsmear("run", path, "--json", env={**os.environ, "TMPDIR": str(long)})
    assert json.loads(done.stdout)["position"] == 999 and not list(long.iterdir())


def test_the_nodes_are_listed_in_any_code_page():
    env = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    assert "stdout_sink" in unsmear("nodes", env=env, encoding="cp1252").stdout
    assert "forgetting" in unsmear("nodes", "rls", env=env, encoding="cp1252").stdout


def test_a_missing_sound_device_is_a_message(tmp_path):
    nodes = [{"type": "signal"}, {"type": "audio_sink", "device": "no such device"}]
    done = unsmear("run", write_pipeline(tmp_path, nodes, rate=48000))
    assert done.returncode == 2 and "audio_sink.device" in done.stderr


def test_two_ends_of_a_device_ring_share_samples_and_a_bell(tmp_path):
    route = Route("device", "system", 8000, 64, 64, inputs=(1,), path=str(tmp_path / "0"))
    device, stage = Rings(route), Rings(route)
    device.capture.write(0, X[:64, None])
    assert stage.wait(lambda: stage.counts.captured, 64, 0.01) == 0
    device.counts.captured = 64
    device.bell.ring()
    assert stage.wait(lambda: stage.counts.captured, 64, 100) == 64
    np.testing.assert_array_equal(stage.capture.read(0, 64).ravel(), X[:64])


@pytest.mark.parametrize("length", [7, 3000])
def test_fir_filters_agree_with_scipy(length):
    taps = np.random.default_rng(2).normal(size=length) / length**0.5
    np.testing.assert_allclose(Fir(taps=taps).process(X), signal.lfilter(taps, 1, X), atol=2e-6)


def test_kernels_flush_subnormals_and_restore_the_mode():
    impulse = np.r_[1.0, np.zeros(1200)]
    y = Iir(b=[1], a=[1, -0.5]).process(impulse)
    assert y[1000] == 0.5**1000 and not y[1030:].any()
    assert np.float64(sys.float_info.min) / 2 > 0
