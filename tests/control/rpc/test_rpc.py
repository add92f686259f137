"""The control socket on its own, in front of methods that only count and wait."""

import asyncio
import json
import threading
import uuid
from contextlib import contextmanager

import numpy as np
import pytest
import zmq
import zmq.asyncio
from hypothesis import given, settings
from hypothesis import strategies as st

from running import wait_until
from unsmear import Client, Conflict, InputError
from unsmear.control.rpc import dispatch, requests, retries, server
from unsmear.formats import wire
from unsmear.formats.frame import Frame
from unsmear.nodes.core.allowed_folders import Confinement
from unsmear.nodes.core.values import to_json
from unsmear.pipeline.planning.options import Options


class Toy:
    def __init__(self):
        self.calls, self.gate = [], threading.Event()
        self.gate.set()
        names = ("subtract", "get_data", "status", "set", "get", "stop")
        self.methods = {name: getattr(self, name) for name in names}

    async def subtract(self, minuend, subtrahend):
        return minuend - subtrahend

    async def get_data(self):
        return ["hello", 5]

    async def status(self):
        return "up"

    async def set(self, changes):
        self.calls.append(changes)
        while not self.gate.is_set():
            await asyncio.sleep(0.01)
        return {"revision": len(self.calls), "changes": changes}

    async def get(self, node):
        self.calls.append(node)
        return {"taps": np.ones(2**19)}

    async def stop(self):
        raise Conflict("too late")


@pytest.fixture
def toy():
    toy, ready, done = Toy(), threading.Event(), threading.Event()

    async def serve():
        context = zmq.asyncio.Context()
        listener = server.ControlServer(context, toy.methods, Options())
        toy.endpoint = listener.listen("tcp://127.0.0.1:*")
        ready.set()
        await asyncio.to_thread(done.wait)
        await listener.close()
        context.destroy(linger=0)

    thread = threading.Thread(target=asyncio.run, args=(serve(),), daemon=True)
    thread.start()
    assert ready.wait(60)
    yield toy
    toy.gate.set()
    done.set()
    thread.join()


@contextmanager
def plain(toy, kind=zmq.REQ, **options):
    with zmq.Context.instance().socket(kind) as socket:
        for key, value in {"linger": 0, "rcvtimeo": 30000, **options}.items():
            setattr(socket, key, value)
        socket.connect(toy.endpoint)
        yield socket


def call(method, id=1, **params):
    return {"jsonrpc": "2.0", "id": id, "method": method, "params": params}


def note(method, *params):
    return {"jsonrpc": "2.0", "method": method, "params": list(params)}


def text(message):
    return message if isinstance(message, bytes) else json.dumps(message).encode()


def gist(reply):
    if isinstance(reply, list):
        return [gist(each) for each in reply]
    assert reply["jsonrpc"] == "2.0"
    assert len(reply) == 3
    return reply["id"], reply["error"]["code"] if "error" in reply else reply["result"]


def ask(toy, message, *frames):
    with plain(toy) as socket:
        socket.send_multipart([text(message), *frames])
        return gist(socket.recv_json())


INVALID = (None, -32600)
# Section 7 of the JSON-RPC 2.0 specification. Parameters by position are refused here.
EXAMPLES = [
    ({**note("subtract", 42, 23), "id": 1}, (1, -32602)),
    ({**note("subtract", 23, 42), "id": 2}, (2, -32602)),
    (call("subtract", 3, subtrahend=23, minuend=42), (3, 19)),
    (call("subtract", 4, minuend=42, subtrahend=23), (4, 19)),
    (note("update", 1, 2, 3, 4, 5), None),
    ({"jsonrpc": "2.0", "method": "foobar"}, None),
    ({"jsonrpc": "2.0", "method": "foobar", "id": "1"}, ("1", -32601)),
    (b'{"jsonrpc": "2.0", "method": "foobar, "params": "bar", "baz]', (None, -32700)),
    ({"jsonrpc": "2.0", "method": 1, "params": "bar"}, INVALID),
    (
        b'[{"jsonrpc": "2.0", "method": "sum", "id": "1"}, {"jsonrpc": "2.0", "method"]',
        (None, -32700),
    ),
    ([], INVALID),
    ([1], [INVALID]),
    ([1, 2, 3], [INVALID] * 3),
    (
        [
            call("subtract", "1", minuend=8, subtrahend=1),
            note("notify_hello", 7),
            {**note("subtract", 42, 23), "id": "2"},
            {"foo": "boo"},
            call("foo.get", "5", name="myself"),
            {"jsonrpc": "2.0", "method": "get_data", "id": "9"},
        ],
        [("1", 7), ("2", -32602), INVALID, ("5", -32601), ("9", ["hello", 5])],
    ),
    ([note("notify_sum", 1, 2, 4), note("notify_hello", 7)], None),
    # And its rules on ids.
    *((call("status", id), (id, "up")) for id in (None, 0, "", 1.5, 2**70)),
    *((call("status", id), INVALID) for id in (True, [], {})),
    (b"", (None, -32700)),
]


@pytest.mark.parametrize("options", [{}, {"req_correlate": 1}])
def test_the_examples_of_the_specification_never_leave_a_req_socket_stuck(toy, options):
    with plain(toy, **options) as socket:
        for message, expected in EXAMPLES:
            socket.send(text(message))
            reply = socket.recv()
            assert (gist(json.loads(reply)) if reply else None) == expected, message


def test_a_dealer_hears_nothing_of_a_notification_which_is_still_carried_out(toy):
    with plain(toy, zmq.DEALER) as socket:
        socket.send_json({"jsonrpc": "2.0", "method": "set", "params": {"changes": 5}})
        wait_until(lambda: toy.calls == [5])
        socket.send_json(call("status"))
        assert gist(socket.recv_json()) == (1, "up")


def test_a_conflict_has_its_own_code_and_exception(toy):
    assert ask(toy, call("stop")) == (1, -32001)
    with Client(toy.endpoint) as client, pytest.raises(Conflict, match="too late"):
        client.stop()


def test_a_call_repeated_after_a_time_out_is_made_once(toy):
    with Client(toy.endpoint) as client:
        client.status()
        toy.gate.clear()
        client.timeout = 0.2
        for _ in range(2):
            with pytest.raises(TimeoutError):
                client.set({"a": 1})
        client.timeout = 60
        client.status()
        toy.gate.set()
        assert [client.set({"a": 1})["revision"] for _ in range(2)] == [1, 2]


def test_only_a_token_or_a_uuid_makes_a_repeat_a_retry(toy, monkeypatch):
    monkeypatch.setattr(retries, "MAX_REMEMBERED", 2)

    def revisions(*messages):
        return [ask(toy, message)[1]["revision"] for message in messages]

    unique, named = (
        call("set", str(uuid.uuid4()), changes=1),
        call("set", changes=1, request_id="a"),
    )
    assert revisions(*[call("set", changes=1)] * 2, unique, named, unique, named) == [
        1,
        2,
        3,
        4,
        3,
        4,
    ]
    assert ask(toy, call("set", changes=2, request_id="a")) == (1, -32602)
    assert revisions(call("set", changes=1, request_id="b"), named, unique) == [5, 4, 6]


@pytest.mark.parametrize("dtype", ["f4", ">f8", "c8", "c16"])
def test_large_arrays_travel_as_frames_and_read_as_plain_json_would(toy, dtype):
    taps = np.random.default_rng(1).normal(size=(3, 2000, 2)).view("c16")[..., 0].T
    taps = (taps if "c" in dtype else taps.real).astype(dtype)
    with Client(toy.endpoint) as client:
        assert client.set({"taps": taps})["changes"]["taps"] == to_json(taps)
    assert isinstance(toy.calls[0]["taps"], np.ndarray)


def test_a_reply_has_frames_only_if_asked(toy):
    assert ask(toy, call("get", node="a"))[1]["taps"] == [1.0] * 2**19
    with plain(toy) as socket:
        socket.send_json(call("get", node="a", binary=True))
        reply, frame = socket.recv_multipart()
    assert json.loads(reply)["result"]["taps"] == {
        "$frame": 0,
        "dtype": "float64",
        "shape": [2**19],
    }
    assert frame == np.ones(2**19, "<f8").tobytes()


def test_each_limit_is_refused_before_the_method_runs(toy):
    good = {"$frame": 0, "dtype": "float32", "shape": [2]}
    for message, frames, expected in [
        (call("set", changes=1), [bytes(2**26)], INVALID),
        (call("set", changes=1), [b"x"] * 257, INVALID),
        ([call("set", changes=1)] * 101, [], INVALID),
        (b"[" + b"0," * 2**22 + b"0]", [], INVALID),
        (call("set", changes=json.loads("[" * 40 + "]" * 40)), [], (1, -32600)),
        (call("set", changes=10**50), [], (1, -32602)),
        (call("set", changes="x" * 5000), [], (1, -32602)),
        (text(call("set", changes=7)).replace(b"7", b"1e999"), [], (1, -32602)),
        (call("set", changes=[good]), [], (1, -32602)),
        (call("set", changes=[good]), [bytes(7)], (1, -32602)),
        (call("set", changes=[good, good]), [bytes(8)], (1, -32602)),
        (call("set", changes=[{**good, "dtype": "object"}]), [bytes(8)], (1, -32602)),
        (call("set", changes=[{"$frame": 0, "name": "../x"}]), [b"1"], (1, -32602)),
    ]:
        assert ask(toy, message, *frames) == expected
    assert not toy.calls


def test_a_flood_is_refused_and_status_still_answers(toy):
    toy.gate.clear()
    with plain(toy, zmq.DEALER) as flood:
        for index in range(600):
            flood.send_json(call("set", index, changes=index))
        refused = [gist(flood.recv_json()) for _ in range(server.MAX_OPEN_EACH, 600)]
        assert refused == [(index, -32002) for index in range(server.MAX_OPEN_EACH, 600)]
        assert ask(toy, call("status")) == (1, "up")
        assert len(toy.calls) == server.MAX_RUNNING_EACH


def test_a_client_that_does_not_read_is_owed_only_so_much(toy):
    with plain(toy, zmq.DEALER, rcvhwm=1, rcvbuf=4096) as deaf:
        for index in range(100):
            deaf.send_json(call("get", index, node="a", binary=True))
        wait_until(lambda: len(toy.calls) >= 9)
        for _ in range(50):
            assert ask(toy, call("status")) == (1, "up")
        assert len(toy.calls) < 30
        assert len([deaf.recv_multipart()[0] for _ in range(100)]) == 100
        deaf.send_json(call("status"))
        assert gist(deaf.recv_json()) == (1, "up")


WORDS = st.sampled_from(
    ["$frame", "dtype", "shape", "name", "float32", "changes", "binary", "request_id", "\ud800"]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-1, 2) | st.integers() | st.floats() | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=6,
)
REFERENCES = st.fixed_dictionaries(
    {"$frame": st.just(0)}, optional={"dtype": WORDS, "shape": VALUES, "name": VALUES}
)
REQUESTS = st.builds(lambda id, x: call("set", id, changes=[x]), VALUES, VALUES | REFERENCES)
EDITS = st.lists(st.tuples(st.integers(0, 999), st.binary(max_size=8)), max_size=3)


def damaged(message, edits):
    message = bytearray(message)
    for place, patch in edits:
        place %= len(message) + 1
        message[place : place + max(1, len(patch))] = patch
    return message


@settings(max_examples=200)
@given(REQUESTS | VALUES | st.lists(REQUESTS, max_size=2), st.just([]) | EDITS)
def test_any_request_gets_a_result_or_a_clean_error(message, edits):
    parsed = requests.parse([bytes(damaged(text(message), edits)), bytes(8)])
    reply = asyncio.run(
        dispatch.Dispatcher(Toy().methods, Confinement(())).answer(parsed, dispatch.Caller())
    )
    if not reply:
        assert all(each.is_notification for each in np.ravel(parsed))
        return
    for each in np.ravel(json.loads(reply[0])):
        assert "result" in each or each["error"]["code"] in (-32700, -32600, -32601, -32602)


@settings(max_examples=300)
@given(EDITS, st.integers(0, 400))
def test_any_frame_is_decoded_within_its_message_or_cleanly_refused(edits, length):
    signals = {"a": np.ones((3, 1), "f4"), "b": np.zeros((0, 2), "c16")}
    message = damaged(wire.encode([Frame(0, 3, (7,), False, 0.0, signals)] * 2, "ab"), edits)
    try:
        frames = wire.decode(message[:length], "ab")
    except InputError as error:
        assert "frame" in str(error)
    else:
        assert sum(x.nbytes for frame in frames for x in frame.signals.values()) < length
