"""A pipeline among other programs: readers that are absent or leave, senders that keep time."""

import os
import subprocess
from unittest.mock import patch

import numpy as np
import pytest

from running import COMMAND, PATIENCE, command, wait_until, write_pipeline
from sound_servers import jack
from unsmear import Pipeline, Sender
from unsmear.nodes.sinks import send_queue

ANY_PORT = "tcp://127.0.0.1:*"
ENDLESS = [{"type": "signal", "kind": "white", "seed": 1}, {"type": "gain", "stage": "first"}]


@pytest.mark.parametrize("placement", ["inline", "process"])
def test_with_no_reader_the_stream_waits_and_control_answers(placement, monkeypatch):
    monkeypatch.setattr(send_queue, "STOP_SECONDS", 0.1)
    sink = {"type": "zmq_sink", "endpoint": ANY_PORT, "stage": "second"}
    with Pipeline(rate=48000, placement=placement, nodes=[*ENDLESS, sink]).start() as run:
        wait_until(lambda: run.status()["nodes"]["zmq_sink"]["waiting"] > 50000)
        run.set({"gain": {"gain": 2}})
        assert run.get("gain")["gain"] == 2
        assert run.get("zmq_sink")["pattern"] == "push"
        position = run.stop()["position"]
    assert run.wait()["counters"]["undelivered"] == position < 2e6


def test_a_clocked_sender_paces_the_pipeline():
    for clocked in (False, True):
        source = {"type": "zmq_source", "endpoint": ANY_PORT, "bind": True, "clocked": clocked}
        plan = Pipeline(rate=8000, nodes=[source, {"type": "null_sink"}])._plan
        assert plan.nodes["null_sink"].ports.paced == clocked


def test_a_closed_pipe_ends_an_endless_run_cleanly(tmp_path):
    path = write_pipeline(tmp_path, [*ENDLESS, {"type": "stdout_sink", "stage": "b"}], rate=8000)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "run", path, "-q"], **pipes) as process:
        try:
            assert len(process.stdout.read(1000)) == 1000
            process.stdout.close()
            assert process.wait(PATIENCE) == 0
        finally:
            process.kill()
        report = process.stderr.read().decode()
    assert "through 2 stages" in report
    assert "warning" not in report


def test_two_sinks_cannot_share_standard_output(tmp_path):
    nodes = [{"type": "signal"}, *({"type": "stdout_sink", "name": name} for name in "ab")]
    done = command("run", write_pipeline(tmp_path, nodes, rate=8000))
    assert (done.returncode, "is a stdout_sink already" in done.stderr) == (2, True)


def test_a_sound_device_follows_a_clocked_sender(tmp_path):
    with jack(tmp_path) as server, patch.dict(os.environ, server.env, clear=True):
        with Sender(ANY_PORT) as sender:
            source = {"type": "zmq_source", "endpoint": sender.endpoint, "clocked": True}
            nodes = [source, {"name": "out", "type": "audio_sink", "device": "syst"}]
            run = Pipeline(rate=48000, placement="inline", nodes=nodes).start()
            sender.send(np.zeros(2000))
        result = run.wait(PATIENCE)
    assert result["position"] == 2000
    assert "drift_ppm" in result["nodes"]["out"]
