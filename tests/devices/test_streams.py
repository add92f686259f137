"""The device nodes on real PortAudio streams. No test here counts on a quiet machine."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from running import command, wait_until, write_pipeline
from sound_servers import jack, pulse
from unsmear import InputError, Pipeline
from unsmear.nodes import AudioSink, AudioSource

HEAR = {"name": "mic", "type": "audio_source", "device": "syst"}
PLAY = {"name": "out", "type": "audio_sink", "device": "syst"}


def using(server):
    return patch.dict(os.environ, server.env, clear=True)


@pytest.fixture(scope="module")
def jack_server(tmp_path_factory):
    with jack(tmp_path_factory.mktemp("jack")) as server:
        yield server


@pytest.fixture
def on_jack(jack_server):
    with using(jack_server):
        yield jack_server


def hosts():
    """The stream processes that descend from this one."""
    found, parents = [], [os.getpid()]
    while parents:
        for listing in Path(f"/proc/{parents.pop()}/task").glob("*/children"):
            children = listing.read_text().split()
            parents += children
            found += [p for p in children if '"stream"' in Path(f"/proc/{p}/cmdline").read_text()]
    return found


@pytest.mark.parametrize(("placement", "blocks"), [("inline", 1), ("process", 3)])
def test_one_device_is_one_stream_at_the_default_latency(on_jack, placement, blocks):
    nodes = [HEAR, {"name": "a", "type": "gain"}, {"type": "fir", "taps": [0, 0, 1]}, PLAY]
    with Pipeline(nodes=nodes, placement=placement).start() as run:
        wait_until(lambda: run.status()["latency"]["queues"])
        run.set({"mic": {"device": "syst"}, "out": {"device": "syst"}})
        assert len(hosts()) == 1
    result = run.wait()
    latency = result["latency"]
    assert result["rate"] == 48000
    assert (latency["queues"], latency["target"], latency["filters"]) == (256 * blocks,) * 2 + (2,)
    assert latency["total"] == latency["device"] + 256 * blocks + 2 > 256 * blocks + 2
    assert not hosts()


def test_a_file_plays_unchanged_to_its_last_sample_and_within_full_scale(tmp_path):
    x = np.random.default_rng(1).uniform(-0.5, 0.5, 12001).astype(np.float32)
    x[5000:5003] = 7, -1e30, np.nan
    np.save(tmp_path / "x.npy", x)
    source = {"type": "file_source", "path": tmp_path / "x.npy"}
    sink = {**PLAY, "device": "pulse", "channels": [2], "latency": "0.5 s"}
    recorder = [
        {**HEAR, "device": "pulse", "channels": [2, 1], "latency": "0.1 s"},
        {"type": "file_sink", "path": tmp_path / "y.npy"},
    ]
    with pulse(tmp_path) as server, using(server):
        recording = Pipeline(nodes=recorder, rate=48000, block=2048, placement="inline")
        with recording.start() as run:
            wait_until(lambda: run.status()["position"])
            path = write_pipeline(tmp_path, [source, sink], rate=48000, block=2048)
            done = command("run", path, "--set", "placement=inline")
            later = run.status()["position"] + 24000
            wait_until(lambda: run.status()["position"] > later)
    assert done.returncode == 0, done.stderr
    assert "clipped 2" in done.stdout
    assert "(target 500.0)" in done.stdout
    y, other = np.load(tmp_path / "y.npy").T
    x[5000:5003] = 1, -1, 0
    start = y.argmax() - 5000
    np.testing.assert_allclose(y[start + 480 : start + len(x)], x[480:], atol=1e-6)
    np.testing.assert_allclose(y[start : start + 480], x[:480] * np.arange(1, 481) / 480, atol=1e-6)
    assert not other.any()


def test_a_signal_keeps_the_devices_pace_across_stages(on_jack):
    nodes = [{"type": "signal"}, {"name": "a", "type": "gain"}, {"name": "b", "type": "gain"}, PLAY]
    with Pipeline(nodes=nodes).start() as run:
        began = time.monotonic() - run.status()["position"] / 48000
        wait_until(lambda: run.status()["position"] > 9600)
        run.set({"b": {"gain": 0.5}})
        assert run.status()["position"] < 48000 * (time.monotonic() - began + 0.5)
    result = run.wait()
    assert 0 < result["latency"]["queues"] <= result["latency"]["target"] == 768
    assert "drift_ppm" not in result["nodes"]["out"]


def test_two_devices_are_bridged(on_jack, tmp_path):
    with pulse(tmp_path) as server:
        both = {k: v for k, v in server.env.items() if k.startswith("PULSE_")}
        nodes = [{**HEAR, "duration": "0.5 s"}, {**PLAY, "device": "pulse"}]
        with patch.dict(os.environ, both):
            result = Pipeline(nodes=nodes, placement="inline").run()
    assert result["position"] == 24000
    assert result["latency"]["target"] == 1920
    assert abs(result["nodes"]["out"]["drift_ppm"]) <= 2000


def test_a_device_that_goes_is_reported_and_reopened(tmp_path):
    nodes = [HEAR, {"name": "level", "type": "gain"}, PLAY]
    with (
        jack(tmp_path) as server,
        using(server),
        patch("unsmear.devices.portaudio_supervisor.SILENT_SECONDS", 1),
    ):
        with Pipeline(nodes=nodes, placement="inline").start() as run:
            wait_until(lambda: run.status()["position"])
            server.stop()
            wait_until(lambda: not run.status()["nodes"]["out"]["connected"])
            stuck = run.status()["position"]
            assert run.set({"level": {"gain_db": -6}})["at"] == stuck
            assert run.get("level")["gain_db"] == -6
            server.start()
            wait_until(lambda: run.status()["position"] > stuck + 4800)
            assert run.status()["nodes"]["out"]["connected"]
            server.stop()  # and a run stops even with no device to fade on
        result = run.wait()
    assert result["nodes"]["out"]["counters"]["disconnections"] >= 1
    assert result["latency"]["queues"] == 256


@pytest.mark.parametrize(
    ("nodes", "options", "remedy"),
    [
        ([{**HEAR, "device": "nonesuch"}], {}, "give a name or number from"),
        ([HEAR], {"rate": 44100}, "use a rate of 48000"),
        ([{**HEAR, "channels": [1, 9]}], {"rate": 48000}, "has 2 input channels"),
        ([{**HEAR, "channels": [0]}], {}, "from 1 to"),
        ([{**HEAR, "latency": "1 min"}], {}, "at most 2 s"),
        ([HEAR, {**PLAY, "channels": 1}], {}, "use `mix`"),
        ([HEAR, PLAY, {**PLAY, "name": "again"}], {}, "already has the outputs"),
    ],
)
def test_what_a_device_cannot_do_is_refused(on_jack, tmp_path, nodes, options, remedy):
    done = command("run", write_pipeline(tmp_path, nodes, **options))
    assert done.returncode == 2
    assert remedy in done.stderr


def test_a_missing_portaudio_is_explained(tmp_path, monkeypatch):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    monkeypatch.syspath_prepend(tmp_path)
    done = command("run", write_pipeline(tmp_path, [HEAR]))
    assert done.returncode == 2
    assert "libportaudio2" in done.stderr


def test_the_nodes_work_alone(on_jack):
    with AudioSource(device="system") as source, AudioSink(device="system") as sink:
        assert source.read(1000).shape == (1000, 2)
        x = np.full(6000, 2.0)
        np.testing.assert_array_equal(sink.process(x), x)
        assert sink.counters["clipped"] == 6000
        with pytest.raises(InputError, match="cannot change"):
            sink.set(channels=2)


def test_a_device_that_is_missing_at_the_start_is_waited_for(tmp_path, caplog):
    path = write_pipeline(tmp_path, [{**HEAR, "wait": True, "duration": 999}], placement="inline")
    with jack(tmp_path) as server, using(server), ThreadPoolExecutor(1) as pool:
        server.stop()
        assert command("check", path).returncode == 2
        run = pool.submit(lambda: Pipeline.load(path).run())
        wait_until(lambda: "waiting for a device" in caplog.text or run.done())
        server.start()
        assert run.result()["position"] == 999
