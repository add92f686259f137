import json
import threading

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from running import wait_until
from unsmear import Client, InputError, Pipeline
from unsmear.control.rpc.client_socket import ClientSocket
from unsmear.formats import wire
from unsmear.formats.frame import Frame
from unsmear.runtime.links import ZmqLinks


@pytest.fixture(scope="module")
def endpoint():
    nodes = [{"type": "signal"}, {"type": "gain", "gain": "1+1j"}]
    options = {
        "realtime": True,
        "placement": "inline",
        "control": {"endpoint": "tcp://127.0.0.1:*"},
    }
    with Pipeline(rate=8000, nodes=nodes, **options).start() as run:
        yield run.endpoint


def exchange(endpoint, message):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.connect(endpoint)
        socket.send(message if isinstance(message, bytes) else json.dumps(message).encode())
        return socket.recv_json()


def request(method, **rest):
    return {"jsonrpc": "2.0", "id": 7, "method": method, **rest}


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (b"\xff{", -32700),
        (b"[" * 100000, -32700),
        (b'{"jsonrpc": "2.0", "id": NaN, "method": "status"}', -32700),
        ([], -32600),
        ({"id": 7, "method": "status"}, -32600),
        (request(3), -32600),
        (request("statos"), -32601),
        (request("get"), -32602),
        (request("get", params=["gain"]), -32602),
        (request("get", params={"node": ["gain"]}), -32602),
        (request("set", params={"changes": {"gain": {"gain": 1}}, "when": 3}), -32602),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_request_gets_its_json_rpc_code(endpoint, message, code):
    assert exchange(endpoint, message)["error"]["code"] == code


def test_complex_numbers_travel_as_text(endpoint):
    with Client(endpoint) as client:
        client.set({"gain": {"gain": np.complex64(0.5 - 2j)}})
        assert client.get("gain")["gain"] == "0.5-2.0j"


def test_after_a_time_out_the_next_call_never_gets_the_late_reply():
    with zmq.Context() as context, context.socket(zmq.ROUTER) as server:
        server.linger = 0
        client = Client(f"tcp://127.0.0.1:{server.bind_to_random_port('tcp://127.0.0.1')}", 60)

        def answer(*results):
            requests = [server.recv_multipart() for _ in results]
            for (*envelope, message), result in zip(requests, results, strict=True):
                reply = {"jsonrpc": "2.0", "id": json.loads(message)["id"], "result": result}
                server.send_multipart([*envelope, json.dumps(reply).encode()])

        thread = threading.Thread(target=lambda: (answer("connected"), answer("late", "fresh")))
        thread.start()
        assert client.status() == "connected"
        client.timeout = 0.5
        with pytest.raises(TimeoutError, match="no reply"):
            client.status()
        client.timeout = 60
        assert client.status() == "fresh"
        thread.join()
        client.close()


def frame_of(position, dtype="f4"):
    signals = {"a": np.arange(15, dtype=dtype).reshape(5, 3), "b": np.zeros((0, 1), "c16")}
    return Frame(position, 5, (3, 2**40), position == 9, 1.5, signals)


def test_frames_sent_before_the_next_stage_exists_all_arrive(tmp_path):
    names = {"receives": "a", "sends": "a", "input": f"ipc://{tmp_path}/x", "rate": 1, "block": 4}
    names["streams"] = {"a": {"rate": 1, "channels": 2}}
    context = zmq.Context()
    sender = ZmqLinks(context, {**names, "output": names["input"], "first": True, "last": False})
    sent = [Frame(4 * n, 4, signals={"a": np.full((4, 2), n, "f4")}) for n in range(3)]
    sender.send(sent[:2])
    sender.send(sent[2:])
    receiver = ZmqLinks(context, {**names, "first": False, "last": True})
    received = receiver.receive() + receiver.receive()
    context.destroy(linger=0)
    assert repr(received) == repr(sent)


@given(place=st.integers(0, 200), byte=st.integers(0, 255), length=st.integers(0, 200))
def test_a_damaged_frame_is_refused_or_stays_within_its_message(place, byte, length):
    message = bytearray(wire.encode([frame_of(0)], "ab"))
    message[place % len(message)] = byte
    try:
        frames = wire.decode(message[:length], "ab")
    except InputError as error:
        assert "frame" in str(error)
    else:
        assert sum(x.nbytes for frame in frames for x in frame.signals.values()) < length


def test_a_reply_sent_just_before_the_service_closes_is_not_lost():
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        line = ClientSocket(f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}")
        assert line.wait_until_up(60)
        line.socket.send(b"stop")
        router.send_multipart([router.recv_multipart()[0], b"stopped"])
    wait_until(lambda: not line.wait_until_up(0))
    assert line.receive(60) == [b"stopped"]
    assert line.receive(60) is None
    line.close()
