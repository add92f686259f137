"""Senders that die, come back or send something else."""

import struct
import subprocess
import sys

import numpy as np
import pytest
import zmq

from hosts import ip, started, two_namespaces
from running import wait_until, write_pipeline
from unsmear import Client
from unsmear.formats import wire
from unsmear.formats.frame import Frame
from unsmear.nodes import ZmqSource

SAMPLES = np.full(1024, 0.3, "float32").tobytes()


def listening(**settings):
    source = ZmqSource(endpoint="tcp://127.0.0.1:*", bind=True, format="raw", **settings)
    source.read(0)
    return source


def send(source, *messages):
    """From a sender that then goes away."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.connect(source.figures["endpoint"])
        for parts in messages:
            socket.send_multipart(parts)


@pytest.mark.parametrize("reads_between", [True, False])
def test_a_sender_that_dies_mid_sample_does_not_misalign_the_next(reads_between):
    with listening() as source:
        send(source, [SAMPLES + SAMPLES[:2]])
        first = source.read(1024 * reads_between)
        link = source._running.engine._reader.link
        wait_until(lambda: link.heed_events() or link.closed)
        send(source, [SAMPLES])
        y = np.r_[first, source.read(2048 - len(first))]
    assert set(y) == {np.float32(0.3)} and source.counters["torn_bytes"] == 2


def test_one_sender_may_cut_its_messages_anywhere():
    x = np.arange(300, dtype="float32")
    with listening() as source:
        data = x.tobytes()
        send(source, [data[:5]], [data[5:405]], [data[405:406]], [data[406:]])
        np.testing.assert_array_equal(source.read(300), x)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ([SAMPLES, SAMPLES], "has 2 part"),
        ([struct.pack("<HBQQ", 0x5FF0, 1, 4096, 0) + SAMPLES], "set `tags: true`"),
        ([wire.encode([Frame(0, 4, signals={"x": np.ones((4, 1))})], ["x"])], "`format: frames`"),
    ],
)
def test_what_is_not_bare_samples_is_counted_with_the_cause(parts, cause):
    with listening() as source:
        send(source, parts, [SAMPLES])
        assert set(source.read(1024)) == {np.float32(0.3)}
        assert source.counters["malformed"] == 1 and cause in source.figures["refusal"]


SENDER = """
import sys, time, zmq
socket = zmq.Context().socket(getattr(zmq, sys.argv[1]))
socket.bind("tcp://10.77.0.2:5555")
while True:
    socket.send(bytes(400))
    time.sleep(0.01)
"""


def test_a_sender_that_lost_power_is_heard_again(tmp_path):
    control = (
        f"ipc://{tmp_path}/c" if len(str(tmp_path)) < 80 else f"ipc:///tmp/unsmear-{id(tmp_path)}"
    )
    inlet = {"type": "zmq_source", "endpoint": "tcp://10.77.0.2:5555", "format": "raw"}
    path = write_pipeline(
        tmp_path, [inlet], rate=8000, placement="inline", control={"endpoint": control}
    )
    with (
        two_namespaces() as (near, far),
        started(tmp_path / "log", "run", path, namespace=near),
        Client(control, 200) as client,
    ):
        for _ in range(2):
            position = client.status()["position"]
            words = ["ip", "netns", "exec", far, sys.executable, "-c", SENDER, "PUSH"]
            with subprocess.Popen(words) as sender:
                try:
                    wait_until(lambda at=position: client.status()["position"] > at + 2000, 60)
                    ip(f"-n {far} link set wire down")
                finally:
                    sender.kill()
            # The far host forgets the connection, and no FIN or RST has left it.
            subprocess.run(
                ["ip", "netns", "exec", far, "ss", "--kill", "--tcp", "--all"], capture_output=True
            )
            ip(f"-n {far} link set wire up")
        assert client.status()["position"] > 4000
