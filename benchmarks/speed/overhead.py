"""What a node in a shared stage costs beyond its kernel, and eight small nodes beside 0.1.0.

With blocks of one sample a kernel has next to nothing to do. So the time that one more node adds
is an upper bound on its overhead, which includes the guard against NaN.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import signal

from benchmarks.speed.table import Row
from benchmarks.timing import ROUNDS, Spread

FIRST_RELEASE = "04b7050"
MANY, BLOCKS = 16, 20000
NODES = {
    "gain": {"gain": -1},
    "delay": {"delay": 3},
    "fir": {"taps": signal.firwin(16, 0.9).tolist()},
    "noise": {"rms": 0.01, "seed": 1},
    "iir": {"sos": signal.butter(4, 0.9, output="sos").tolist()},
    "lms": {"length": 8, "reference": "source"},
    "peq": {"filters": [{"type": "peaking", "frequency": 1000, "gain_db": 3, "q": 1}]},
    "limiter": {},
}
TIMER = """
import json, sys, unsmear
for line in sys.stdin:
    print(unsmear.Pipeline(**json.loads(line)).run()["seconds"], flush=True)
"""


def timer(**variables):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", TIMER], env={**os.environ, **variables}, **pipes)


def microseconds_a_block(process, kinds, block):
    source = {"name": "source", "type": "signal", "seed": 1, "duration": BLOCKS * block}
    nodes = [{"name": f"node{k}", "type": kind, **NODES[kind]} for k, kind in enumerate(kinds)]
    options = {"rate": 48000, "block": block, "placement": "inline"}
    pipeline = {**options, "nodes": [source, *nodes, {"type": "null_sink"}]}
    print(json.dumps(pipeline), file=process.stdin, flush=True)
    return 1e6 * float(process.stdout.readline()) / BLOCKS


def rows():
    with timer() as ours:
        yield each_node(ours)
        yield beside_the_release(ours)


def each_node(ours):
    print("What one more node adds to a block of one sample, in µs")
    costs = {}
    for kind in NODES:
        times = [
            [microseconds_a_block(ours, [kind] * count, 1) for count in (1, 1 + MANY)]
            for _ in range(ROUNDS)
        ]
        costs[kind] = Spread.of(np.diff(times) / MANY)
        print(f"  {kind:8}{costs[kind]}")
    worst = max(costs, key=lambda kind: costs[kind].median)
    title, cost = f"A node in a shared stage: `{worst}`, worst of {len(NODES)}", costs[worst]
    return Row(title, f"{cost.median:.2f} µs", "", f"{cost} µs", "under 0.5 µs", cost.median < 0.5)


def beside_the_release(ours):
    title, root = "Eight small nodes in one stage, blocks of 64", Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as folder:
        unpack = f"git archive {FIRST_RELEASE} service | tar x -C '{folder}'"
        if subprocess.run(unpack, shell=True, cwd=root, capture_output=True).returncode:
            return Row(title, "", "missing: clone with the whole history", "", "4 x")
        with timer(PYTHONPATH=f"{folder}/service") as theirs:
            times = [
                [microseconds_a_block(each, NODES, 64) for each in (ours, theirs)]
                for _ in range(ROUNDS)
            ]
    (now, then), ratio = np.median(times, axis=0), Spread.of([b / a for a, b in times])
    against = f"unsmear 0.1.0, {then:.1f}"
    return Row(title, f"{now:.1f} µs a block", against, f"{ratio} x", "4 x", ratio.median >= 4)
