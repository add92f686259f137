"""Programs written against a release can still talk to this one."""

import json
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import zmq

from released import storing
from released.releases import each_file, load
from released.results import assert_holds, lost_keys
from released.schemas import essence, narrowings
from released.sockets import ANY_PORT, PATIENCE, converse, plain_socket
from unsmear import Receiver, Sender, Subscriber


@pytest.mark.usefixtures("in_copy")
def test_the_service_answers_and_publishes_as_it_did(release):
    pinned = load(release / "surface/control.json")
    results, published = converse("service.yaml", pinned["requests"])
    methods = [method for method, _ in pinned["requests"]]
    for method, keys, result in zip(methods, pinned["results"], results, strict=True):
        assert lost_keys(keys, result, method) == []

    described = results[methods.index("describe")]
    assert set(methods) <= set(described["methods"])
    assert_holds(described, pinned["defaults"])
    for name, old in pinned["designs"].items():
        new = described["designs"][name]
        assert list(narrowings(old["schema"], essence(new["schema"]), name)) == []
        assert new["positional"][: len(old["positional"])] == old["positional"]
        assert new["node_type"] == old["node_type"]

    for kind, keys in pinned["published"].items():
        header = json.loads(published[kind][1])
        assert lost_keys(keys, header, kind) == []
        assert header["version"] == 1
        if kind.startswith("samples/"):
            samples = np.frombuffer(published[kind][2], header["dtype"])
            assert samples.size == np.prod(header["shape"])


@contextmanager
def answering(results):
    """The endpoint of a control socket that gives these results, by method."""
    done = threading.Event()

    def answer():
        while not done.is_set():
            if socket.poll(10):
                request = json.loads(socket.recv_multipart()[0])
                result = results[request["method"]]
                socket.send_json({"jsonrpc": "2.0", "id": request["id"], "result": result})

    with plain_socket(zmq.REP) as socket:
        socket.bind(ANY_PORT)
        endpoint, thread = socket.last_endpoint.decode(), threading.Thread(target=answer)
        thread.start()
        try:
            yield endpoint
        finally:
            done.set()
            thread.join()


def test_a_subscriber_reads_what_a_release_published(release):
    pinned = storing.read(release / "telemetry.json")
    with plain_socket(zmq.XPUB) as publisher, answering(pinned["results"]) as control:
        publisher.bind(ANY_PORT)
        telemetry = publisher.last_endpoint.decode()
        with Subscriber(control, nodes=["eq"], telemetry=telemetry) as subscriber:
            while not (publisher.poll(10) and publisher.recv() == b"\x01metrics"):
                assert subscriber.receive(0) is None
            for parts in pinned["messages"]:
                publisher.send_multipart([part.tobytes() for part in parts])
            assert subscriber.receive(PATIENCE).header["event"] == "connected"
            for topic, header, *samples in pinned["messages"]:
                message = subscriber.receive(PATIENCE)
                assert message.topic == topic.tobytes().decode().partition("/")[0]
                assert_holds(message.header, json.loads(header.tobytes()))
                for data in samples:
                    assert list(message.samples.shape) == message.header["shape"]
                    assert message.samples.tobytes() == data.tobytes()


@each_file("frames/*.json")
def test_a_releases_frames_are_received(release, path):
    pinned = storing.read(path)
    with (
        Receiver(ANY_PORT, bind=True, **pinned["settings"]) as receiver,
        plain_socket(zmq.PUSH) as socket,
    ):
        socket.connect(receiver.endpoint)
        for message in pinned["messages"]:
            socket.send(message.tobytes())
        blocks = []
        while (block := receiver.receive(PATIENCE)) is not None:
            blocks.append(block)
        assert not any(receiver.counters.values())
    np.testing.assert_array_equal(np.concatenate(blocks), np.concatenate(pinned["blocks"]))


@each_file("frames/*.json")
def test_frames_are_sent_as_a_release_sent_them(release, path):
    pinned = storing.read(path)
    expected, sent = b"".join(message.tobytes() for message in pinned["messages"]), b""
    with plain_socket(zmq.PULL) as socket:
        socket.bind(ANY_PORT)
        with Sender(socket.last_endpoint.decode(), bind=False, **pinned["settings"]) as sender:
            for block in pinned["blocks"]:
                sender.send(block, PATIENCE)
        while len(sent) < len(expected):
            sent += socket.recv()
    assert sent == expected
