from collections import deque

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from hosts import addresses, hosted
from running import write_pipeline
from unsmear import Pipeline
from unsmear.formats import wire
from unsmear.formats.frame import Frame
from unsmear.pipeline.running.batches import frames_in_a_message, high_water_mark
from unsmear.runtime.hosts import reliable_link
from unsmear.runtime.hosts.reliable_link import ReliableLink, new_token, read_header
from unsmear.runtime.links import ZmqLinks
from unsmear.runtime.messages import CALL, pack_whole, read_message, split_whole


def carry(source, target, harm=lambda packet: packet):
    packets = []
    source.flush(lambda packet: packets.append(packet) or True)
    for packet in filter(None, map(harm, packets)):
        if header := read_header(*packet):
            target.accept(header, packet[1])


@pytest.mark.parametrize("seed", range(5))
def test_a_reliable_link_delivers_once_and_in_order_over_a_bad_link(seed, monkeypatch):
    monkeypatch.setattr(reliable_link, "BEAT_SECONDS", 0)
    rng, token = np.random.default_rng(seed), new_token()
    one, other = ReliableLink(token, lambda: None), ReliableLink(token, lambda: None)
    late = {one: deque(maxlen=5), other: deque(maxlen=5)}

    def harm(packet, source):
        late[source].append(packet)
        flipped = [packet[0], bytes(byte ^ 1 for byte in packet[1])]
        return [None, flipped, late[source][0], packet, packet, packet][rng.integers(6)]

    messages, received = [b"%d" % n for n in range(100)], []
    for turn in range(1500):
        if turn < len(messages):
            one.put(messages[turn])
        carry(one, other, lambda packet: harm(packet, one))
        carry(other, one, lambda packet: harm(packet, other))
        while other.has_message():
            received.append(other.receive())
    assert received == messages


def test_a_time_on_another_hosts_clock_is_put_on_ours():
    token = new_token()
    one, other = ReliableLink(token, lambda: None), ReliableLink(token, lambda: None)
    carry(other, one)
    packets = []
    one.flush(lambda packet: packets.append(packet) or True)
    header = read_header(*packets[0])
    other.accept(header._replace(clock=header.clock + 5000), b"")
    assert header.clock + 5000 + other.clock_offset == pytest.approx(other.heard, abs=1e-6)


@settings(max_examples=200, deadline=None)
@given(st.integers(0, 200), st.binary(max_size=4))
def test_a_damaged_call_is_none_or_still_a_call(place, junk):
    whole = pack_whole({"id": 1, "method": "get", "params": {"taps": np.ones(3)}})
    damaged = whole[:place] + junk + whole[place + len(junk) :]
    call = read_message(split_whole(damaged), CALL)
    assert call or damaged != whole
    assert call is None or isinstance(call["params"], dict)


def test_only_frames_of_the_planned_kind_pass(tmp_path):
    spec = {"first": False, "last": True, "receives": ["x"], "sends": [], "paced": False}
    spec |= {"input": f"ipc://{tmp_path}/f", "block": 8, "rate": 1.0}
    spec["streams"] = {"x": {"rate": 1.0, "channels": 2}}

    def message(position, count=4, shape=(4, 2), dtype="f4"):
        return wire.encode([Frame(position, count, signals={"x": np.ones(shape, dtype)})], ["x"])

    bad = [b"", message(0)[:-9], message(0, dtype="f8"), message(0, shape=(4, 1))]
    bad += [message(0, shape=(3, 2)), message(0, 9, (9, 2))]
    context, counts = zmq.Context(), []
    try:
        links = ZmqLinks(context, spec, lambda _, count: counts.append(count))
        sender = context.socket(zmq.PUSH)
        sender.connect(spec["input"])
        for each in [*bad, message(0)]:
            sender.send(each)
        assert links.receive()[0].signals["x"].shape == (4, 2)
        assert sum(counts) == len(bad)
    finally:
        context.destroy(linger=0)


def test_resampled_signals_are_never_taken_for_damaged(tmp_path):
    nodes = [
        {"name": "in", "type": "signal", "duration": 500, "stage": "a"},
        {"name": "less", "type": "decimate", "factor": 3, "stage": "a"},
        {"name": "more", "type": "interpolate", "factor": 4, "stage": "b"},
        {"name": "out", "type": "null_sink", "stage": "c"},
    ]
    path = write_pipeline(tmp_path, nodes, rate=48000, block=2, stages=addresses(*"abc"))
    with hosted(path, "a"), hosted(path, "b"), hosted(path, "c"):
        result = Pipeline.load(path).run()
    assert (result["stages"][-1]["position"], result["links"]["damaged"]) == (500, 0)


def test_a_forecast_gives_what_decoding_would_or_nothing():
    def message(position):
        signals = {"a": np.full((3, 1), position, "f4"), "b": np.full((2, 2), -position, "c16")}
        return wire.encode([Frame(position, 3, due=position / 2, signals=signals)], "ab")

    forecast, matched = wire.Forecast(), []
    for _ in range(2):
        forecast.learn(message(0), wire.decode(bytearray(message(0)), "ab"))
    for place in range(len(message(0))):
        damaged = bytearray(message(place))
        damaged[place] ^= 1
        forecast.prepare()
        if frame := forecast.match(bytes(damaged)):
            matched.append((frame, *wire.decode(damaged, "ab")))
    # The position, the time and the samples may vary; the 48 other bytes of headers may not.
    assert len(matched) == len(message(0)) - 48
    for frame, decoded in matched:  # only now, so that frames that share memory would show
        assert wire.encode([frame], "ab") == wire.encode([decoded], "ab")


def test_frames_of_changing_sizes_arrive_whole_and_fit_for_kernels(tmp_path):
    spec = {"receives": "x", "sends": "x", "block": 10**5, "rate": 1}
    spec |= {
        "streams": {"x": {"rate": 1}},
        **dict.fromkeys(("input", "output"), f"ipc://{tmp_path}/f"),
    }
    counts = [5, 5, 5, 6, 6, 6, 50001, 50001, 6, 50001, 3, 3, 3]
    context, received = zmq.Context(), []
    try:
        sender = ZmqLinks(context, {**spec, "first": True, "last": False})
        receiver = ZmqLinks(context, {**spec, "first": False, "last": True})
        for n, count in enumerate(counts):
            sender.send([Frame(n, count, signals={"x": np.full((count, 1), n, "f4")})])
            received += receiver.receive()
    finally:
        context.destroy(linger=0)
    assert [(frame.position, frame.count) for frame in received] == list(enumerate(counts))
    for frame in received:
        x = frame.signals["x"]
        assert x.flags.carray and np.array_equal(x, np.full((frame.count, 1), frame.position))


@pytest.mark.parametrize("block", [1, 256, 3000, 8192, 2**20])
def test_no_more_frames_can_wait_on_a_live_link_than_on_any_other(block):
    def most_waiting(restartable):
        spec = {"paced": False, "restartable": restartable, "block": block, "rate": 1}
        spec["streams"] = {"x": {"rate": 1, "channels": 2}}
        return frames_in_a_message(spec) * high_water_mark(spec)

    assert 4 <= most_waiting(True) <= most_waiting(False) <= 256
