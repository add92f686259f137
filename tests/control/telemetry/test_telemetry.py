"""The telemetry socket, seen through plain ZeroMQ sockets and through `Subscriber`."""

import functools
import json
import os
import signal
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq
from rich.console import Console

from running import PATIENCE, command, wait_until
from unsmear import Client, InputError, Pipeline, RunError, Subscriber
from unsmear.cli.ctl.watch_view import View
from unsmear.control.telemetry import samples as telemetry_samples
from unsmear.control.telemetry import subscriber as subscribing
from unsmear.control.telemetry import xpub_socket
from unsmear.control.telemetry.subscriber import Message, reachable
from unsmear.formats.frame import Frame
from unsmear.pipeline.running import listener_queue
from unsmear.pipeline.running.stage import Stage

RATE, PITCH = 8000, 437.3
SINE = {"type": "signal", "name": "tone", "kind": "sine", "frequency": PITCH}
NODES = [SINE, {"type": "fir", "name": "tone2", "taps": [0.5]}, {"type": "null_sink"}]


def start(nodes=NODES, control=None, **options):
    control = {"endpoint": "tcp://127.0.0.1:*", **(control or {})}
    options = {"rate": RATE, "realtime": True, "placement": "inline", **options}
    return Pipeline(nodes=nodes, control=control, **options).start()


def plain_subscriber(run, *topics, **options):
    socket = zmq.Context.instance().socket(zmq.SUB)
    for name, value in {"linger": 0, "rcvtimeo": 1000 * PATIENCE, **options}.items():
        setattr(socket, name, value)
    socket.connect(run.status()["telemetry"])
    for topic in topics:
        socket.subscribe(topic)
    return socket


def until(subscriber, wanted):
    """The next message whose topic or event is `wanted`."""
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        message = subscriber.receive(1)
        if message and wanted in (message.topic, message.header.get("event")):
            return message
    pytest.fail(f"no {wanted} came")


def sine_at(position, count):
    return np.sin(2 * np.pi * PITCH / RATE * np.arange(position, position + count))


def test_a_plain_socket_gets_the_documented_samples_of_its_node_alone():
    with start() as run, Client(run.endpoint) as client:
        topics = client.listen(nodes=["tone", "tone2"], seconds=60)["topics"]
        assert topics["tone"] == "samples/tone\n"
        with (
            plain_subscriber(run, "samples/tone\n") as one,
            plain_subscriber(run, "samples/") as all,
        ):
            wait_until(lambda: all.recv_multipart()[0] == b"samples/tone2\n")
            headers = []
            for _ in range(4):
                topic, text, raw = one.recv_multipart()
                headers.append(header := json.loads(text))
                assert (topic, header["version"], header["rate"]) == (b"samples/tone\n", 1, RATE)
                x = np.frombuffer(raw, header["dtype"]).reshape(header["shape"])
                np.testing.assert_allclose(x[:, 0], sine_at(header["position"], len(x)), atol=1e-5)
    assert list(np.diff([h["position"] for h in headers])) == [h["shape"][0] for h in headers[:-1]]
    assert list(np.diff([h["sequence"] for h in headers])) == [1, 1, 1]


def test_positions_count_a_resampled_nodes_own_samples():
    nodes = [SINE, {"type": "resample", "name": "slow", "output_rate": 3000}, {"type": "null_sink"}]
    with start(nodes, block=50) as run:
        wait_until(lambda: run.status()["position"] > 500)
        with Subscriber(run.endpoint, nodes="slow") as subscriber:
            blocks = [until(subscriber, "samples") for _ in range(3)]
        delay = run.status()["nodes"]["slow"]["delay"] / RATE
    for block in blocks:
        t = (block.header["position"] + np.arange(len(block.samples))) / 3000 - delay
        np.testing.assert_allclose(block.samples[:, 0], np.sin(2 * np.pi * PITCH * t), atol=0.02)


def test_events_tell_of_changes_faults_designs_and_the_end(tmp_path):
    sink = {"type": "file_sink", "name": "out", "path": tmp_path / "o.wav", "encoding": "int16"}
    with start([*NODES[:2], sink]) as run, Subscriber(run.endpoint) as subscriber:
        assert until(subscriber, "metrics").header["status"]["state"] == "running"
        reply = run.set({"tone2": {"taps": [4.0]}})
        applied = until(subscriber, "applied").header
        assert (applied["revision"], applied["at"]) == (reply["revision"], reply["at"])
        assert applied["changed"] == {"tone2": ["taps"]}
        fault = until(subscriber, "fault").header
        assert (fault["node"], fault["counter"]) == ("out", "clipped")
        with Client(run.endpoint) as client:
            reply = client.design("inverse", {"length": 4}, node="tone2", taps_of="tone2")
        assert until(subscriber, "designed").header["revision"] == reply["revision"]
        position = run.stop()["position"]
        rest = [until(subscriber, "event").header for _ in range(4)]
    assert [(event["event"], event.get("state")) for event in rest] == [
        ("state", "stopping"),
        ("state", "finished"),
        ("ended", "finished"),
        ("disconnected", None),
    ]
    assert rest[2]["position"] == position


def test_the_stages_work_only_under_a_lease_and_for_a_subscriber(monkeypatch):
    calls = []
    monkeypatch.setattr(Stage, "status", _noting(Stage.status, calls))
    with start() as run, Client(run.endpoint) as client:
        stage = run._controller.supervisor.stages[0]._stage
        client.listen(nodes="tone", seconds=60)
        before = len(calls)
        run.capture("tone", "0.4 s")
        assert (len(calls), stage._listening.kept) == (before, {})
        with plain_subscriber(run, "samples/") as socket:
            socket.recv_multipart()
            client.listen(nodes="tone2", seconds=0.5)
            wait_until(lambda: "tone2" in stage._listening.kept)
            wait_until(lambda: list(stage._listening.kept) == ["tone"])
        wait_until(lambda: not stage._listening.kept)


def _noting(method, calls):
    return functools.wraps(method)(lambda self: calls.append(1) or method(self))


def test_a_subscriber_that_never_reads_holds_up_nothing_and_is_owed_little(monkeypatch):
    monkeypatch.setattr(xpub_socket, "MAX_QUEUED_MESSAGES", 80)
    monkeypatch.setattr(xpub_socket, "LINGER_MS", 50)
    with start(realtime=False, block=4096) as run:
        stuck = plain_subscriber(run, "samples/", rcvhwm=1, rcvbuf=4096)
        with stuck, Subscriber(run.endpoint, nodes="tone") as subscriber:
            began, first = time.monotonic(), until(subscriber, "samples")
            while (last := until(subscriber, "samples")).header["sequence"] < 600:
                pass
            sent = (last.header["sequence"] - first.header["sequence"]) * last.samples.nbytes
            allowed = (time.monotonic() - began) * telemetry_samples.MAX_BYTES_A_SECOND
            assert sent <= 2 * (allowed + listener_queue.MAX_BYTES)
            # Had everything been kept for it, it would now read 1, 2, 3, ... 600.
            kept = 0
            while json.loads(stuck.recv_multipart()[1])["sequence"] < 600:
                kept += 1
            assert 0 < kept < 400
            assert run.stop()["state"] == "finished"


def test_a_stage_keeps_a_bounded_backlog_and_shows_what_it_dropped():
    ears, size = listener_queue.Listening(), 2**16
    ears.listen(["a", "b"])
    for index in [*range(20), 21]:
        frame = Frame(index * size, size)
        frame.signals.update(dict.fromkeys("ab", np.full((size, 1), index, np.float32)))
        ears.keep(frame)
    stretches = ears.drain()["a"]
    assert [(a // size, b // size) for a, b, _ in stretches] == [(17, 20), (21, 22)]
    assert list(stretches[0][2][::size, 0]) == [17, 18, 19]
    assert ears.drain() == {"a": [], "b": []}


def test_a_subscriber_renews_its_lease_and_follows_a_restarted_service(tmp_path, monkeypatch):
    monkeypatch.setattr(subscribing, "LEASE_SECONDS", 0.3)
    monkeypatch.setattr(subscribing, "RENEW_SECONDS", 0.05)
    monkeypatch.setattr(subscribing, "RETRY_SECONDS", 0.05)
    control, runs = {"endpoint": f"ipc://{tmp_path}/c"}, set()
    with Subscriber(control["endpoint"], nodes="tone") as subscriber:
        for node in ("tone", "tone2"):
            with start(control=control):
                runs.add(until(subscriber, "connected").header["run_id"])
                assert stat.S_IMODE(os.stat(tmp_path / "c.telemetry").st_mode) & 0o077 == 0
                with pytest.raises(InputError, match="no node 'tine'"):
                    subscriber.listen("tine")
                subscriber.listen(node)
                while (block := until(subscriber, "samples")).header["position"] < 0.7 * RATE:
                    pass
                assert block.header["node"] == node
            until(subscriber, "disconnected")
    assert len(runs) == 2


def test_samples_flow_again_after_their_stage_is_restarted():
    with start(placement="process") as run, Subscriber(run.endpoint, nodes="tone2") as subscriber:
        until(subscriber, "samples")
        status = run.status()
        stage = next(s for s in status["stages"] if s["name"] == status["nodes"]["tone2"]["stage"])
        os.kill(stage["pid"], signal.SIGKILL)
        assert until(subscriber, "restarted").header["stage"] == stage["name"]
        after = run.status()["position"]
        while (block := until(subscriber, "samples")).header["position"] <= after:
            pass
    expected = 0.5 * sine_at(block.header["position"], len(block.samples))
    np.testing.assert_allclose(block.samples[:, 0], expected, atol=1e-4)


def test_with_keys_only_listed_clients_hear_anything(tmp_path):
    key = tmp_path / "viewer.key"
    assert command("keys", "init", cwd=tmp_path).returncode == 0
    assert command("keys", "add", "viewer", "--read-only", cwd=tmp_path).returncode == 0
    with start(keys=tmp_path / "keys") as run, plain_subscriber(run, "") as stranger:
        with Subscriber(run.endpoint, key, nodes="tone") as subscriber:
            until(subscriber, "samples")
            until(subscriber, "metrics")
        assert not stranger.poll(0)


def test_bad_requests_and_endpoints_are_refused(tmp_path):
    with start() as run, Client(run.endpoint) as client:
        for params in ({"nodes": []}, {"nodes": [1]}, {"nodes": "tone", "seconds": 1e9}):
            with pytest.raises(InputError, match=list(params)[-1]):
                client.listen(**params)
        with pytest.raises(InputError, match=r"control\.telemetry: cannot listen"):
            start(control={"telemetry": run.status()["telemetry"]})
    (tmp_path / "c.telemetry").write_text("mine")
    with pytest.raises(InputError, match=r"control\.telemetry"):
        start(control={"endpoint": f"ipc://{tmp_path}/c"})
    assert (tmp_path / "c.telemetry").read_text() == "mine"


@pytest.mark.parametrize(
    ("bound", "dialled", "expected"),
    [
        ("tcp://0.0.0.0:9", "tcp://studio:5570", "tcp://studio:9"),
        ("tcp://[::]:9", "tcp://[::1]:5570", "tcp://[::1]:9"),
        ("tcp://127.0.0.1:9", "tcp://gateway:15570", "tcp://gateway:9"),
        ("tcp://192.0.2.1:9", "tcp://studio:5570", "tcp://192.0.2.1:9"),
        ("tcp://0.0.0.0:9", "ipc:///run/c", "tcp://127.0.0.1:9"),
    ],
)
def test_the_socket_is_sought_where_the_client_can_reach_it(bound, dialled, expected):
    assert reachable(bound, dialled) == expected


def test_the_socket_of_another_run_is_not_mistaken_for_this_ones():
    with start() as run, start() as other:
        wrong = other.status()["telemetry"]
        with Subscriber(run.endpoint, telemetry=wrong) as subscriber:
            assert "forward it" in subscriber.receive(PATIENCE).header["cause"]


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_watch_prints_lines_until_the_end(flags):
    with start() as run, ThreadPoolExecutor() as pool:
        publisher = next(f for f in run._controller._features if hasattr(f, "listen"))._publisher
        pool.submit(lambda: wait_until(lambda: publisher._sent[b"metrics"], 30) and run.stop())
        done = command("ctl", "watch", "-e", run.endpoint, "--until-end", *flags)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    if flags:
        assert "running" in [json.loads(line).get("status", {}).get("state") for line in lines]
        assert json.loads(lines[-1])["event"] == "ended"
    else:
        assert "running  position" in done.stdout
        assert "ended: state finished" in lines[-1]


def test_a_failed_run_ends_with_its_cause():
    run = start()
    with Subscriber(run.endpoint) as subscriber:
        until(subscriber, "metrics")
        run._send("abort")
        with pytest.raises(RunError) as failure:
            run.wait()
        ended = until(subscriber, "ended").header
    assert (ended["state"], ended["cause"]) == ("failed", str(failure.value))


def test_watch_loads_no_numba_and_leaves_quietly_on_ctrl_c():
    script = "import sys; from unsmear.cli.main import main\ntry: main()\n"
    script += "finally: assert 'numba' not in sys.modules"
    with start() as run:
        words = [sys.executable, "-c", script, "ctl", "-e", run.endpoint, "watch"]
        with subprocess.Popen(words, stdout=-1, stderr=-1) as process:
            assert b"connected" in process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert (process.communicate()[1], process.returncode) == (b"", 0)


def test_the_view_shows_names_as_text_and_says_when_the_service_is_gone():
    with start([{**SINE, "name": "[red]x"}, {"type": "null_sink"}]) as run:
        status = run.status()
    view, console = View("here"), Console(width=100, height=30)
    view.note(Message("metrics", {"status": status}))
    view.note(Message("event", {"event": "disconnected", "time": 0, "cause": "[/b]\x1b[2J"}))
    with console.capture() as screen:
        console.print(view)
    for text in ("[red]x", r"[/b]\x1b[2J", "the service is gone", "revision 0"):
        assert text in screen.get()
