"""Samples go from GNU Radio's ZeroMQ blocks through a pipeline, and back into GNU Radio."""

import json
import subprocess
from contextlib import ExitStack

import numpy as np

from peers import gnuradio_command
from running import PATIENCE, ROOT
from unsmear import Pipeline

ANY_PORT = "tcp://127.0.0.1:*"
CASES = [
    {"pattern": pattern, "complex": is_complex, "key": key, "tags": tags}
    for pattern, is_complex, key, tags in [
        ("push", True, "", False),  # the shipped pipeline
        ("push", False, "", False),
        ("push", False, "", True),
        ("push", True, "", True),
        ("pub", False, "", False),
        ("pub", False, "iq", False),
        ("pub", True, "iq", True),
    ]
]


def doubler(case, endpoint):
    dtype = "complex64" if case["complex"] else "float32"
    common = {"format": "raw", "dtype": dtype, "key": case["key"], "tags": case["tags"]}
    receiving = {"push": "pull", "pub": "sub"}[case["pattern"]]
    nodes = [
        {"name": "radio", "type": "zmq_source", "endpoint": endpoint, "pattern": receiving},
        {"type": "gain", "gain": 2},
        {"name": "back", "type": "zmq_sink", "endpoint": ANY_PORT, "pattern": case["pattern"]},
    ]
    nodes[0] |= common
    nodes[2] |= common
    return Pipeline(rate=50000, block=2048, placement="inline", nodes=nodes)


def shipped(case, endpoint):
    overrides = {"radio.endpoint": endpoint, "back.endpoint": ANY_PORT, "placement": "inline"}
    return Pipeline.load(ROOT / "pipelines/gnuradio.yaml", {**overrides, "control": None})


def test_both_directions_with_every_pattern_type_key_and_tag(tmp_path):
    x = (np.random.default_rng(0).normal(size=(10000, 2)) @ [1, 1j]).astype(np.complex64)
    np.save(tmp_path / "in.npy", x)
    command = gnuradio_command("zeromq_flowgraph.py", "in.npy", "out.npz", json.dumps(CASES))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as radio, ExitStack() as stack:
        stack.callback(radio.kill)
        runs = []
        for case in CASES:
            make = doubler if runs else shipped
            runs.append(stack.enter_context(make(case, radio.stdout.readline().strip()).start()))
        endpoints = [run.status()["nodes"]["back"]["endpoint"] for run in runs]
        radio.communicate("\n".join(endpoints) + "\n", PATIENCE)
        assert radio.returncode == 0
        sources = [run.status()["nodes"]["radio"] for run in runs]
    heard = list(np.load(tmp_path / "out.npz").values())
    echo_removed = np.convolve(heard[0], [1, 0.25])[: len(x)]
    np.testing.assert_allclose(echo_removed, x, atol=0.005)
    for case, y, source in zip(CASES[1:], heard[1:], sources[1:], strict=True):
        expected = 2 * (x if case["complex"] else x.real)
        if case["pattern"] == "pub":
            expected = np.roll(expected, -np.flatnonzero(expected == y[0])[0])
        np.testing.assert_array_equal(y[: len(x)], expected, str(case))
        assert source["counters"] == {}
        assert source.get("tags", 0) >= 24 * case["tags"]
