"""How long a block takes through four stages at audio pace, beside four bare pyzmq relays.

Both make five hops over ipc, with the same messages and at ordinary priority. They take turns, for
wake-up times drift. Each is started afresh, so that its background work falls in its own turn.
"""

import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from multiprocessing import get_context

import numpy as np
import zmq

from benchmarks.speed.table import Row
from benchmarks.timing import Spread, figure
from unsmear import Pipeline
from unsmear.formats import wire
from unsmear.formats.frame import Frame

RATE, BLOCK, STAGES = 48000, 256, 4
ROUNDS, BLOCKS, WARM_UP = 7, 400, 20
GAINS = (2.0, -0.25, 4.0, -1.0)
PATIENCE_MS = 10_000

RELAY = """
import sys, zmq
context = zmq.Context()
source, sink = context.socket(zmq.PULL), context.socket(zmq.PUSH)
source.connect(sys.argv[1])
sink.bind(sys.argv[2])
while True:
    sink.send(source.recv())
"""


@contextmanager
def stages(inlet, outlet):
    """Gives the gain from end to end, as `relays` does."""
    nodes = [
        {"type": "zmq_source", "endpoint": inlet},
        *({"name": f"gain{n}", "type": "gain", "gain": gain} for n, gain in enumerate(GAINS)),
        {"type": "zmq_sink", "endpoint": outlet},
    ]
    with Pipeline(rate=RATE, block=BLOCK, nodes=nodes).start() as run:
        assert len(run.status()["stages"]) == STAGES
        yield np.prod(GAINS)
        run.wait()


@contextmanager
def relays(inlet, outlet):
    endpoints = [inlet, *(f"{inlet}{n}" for n in range(1, STAGES)), outlet]
    with ExitStack() as stack:
        for ends in pairwise(endpoints):
            relay = stack.enter_context(subprocess.Popen([sys.executable, "-c", RELAY, *ends]))
            stack.callback(relay.kill)
        yield 1.0


def send_and_time(inlet, outlet, count):
    """Send each block when it is due, and time it until it is back."""
    blocks = np.random.default_rng(1).normal(size=(WARM_UP + count, BLOCK, 1)).astype(np.float32)
    frames = [Frame(n * BLOCK, BLOCK, signals={"x": x}) for n, x in enumerate(blocks)]
    frames.append(Frame(len(blocks) * BLOCK, 0, end=True, signals={"x": blocks[0, :0]}))
    delays, replies = [], []
    with (
        zmq.Context() as context,
        context.socket(zmq.PUSH) as sender,
        context.socket(zmq.PULL) as receiver,
    ):
        sender.linger, sender.sndtimeo, receiver.rcvtimeo = 0, PATIENCE_MS, PATIENCE_MS
        sender.bind(inlet)
        receiver.connect(outlet)
        for message in [wire.encode([frame], ["x"]) for frame in frames]:
            time.sleep(-time.perf_counter() % (BLOCK / RATE))
            sent = time.perf_counter()
            sender.send(message)
            reply = receiver.recv()
            delays.append(time.perf_counter() - sent)
            replies.append(reply)
    output = [wire.decode(bytearray(reply), ["x"])[0].signals["x"] for reply in replies[:-1]]
    return blocks, output, delays[WARM_UP:-1]


def delays_ms(line, user, count=BLOCKS):
    with tempfile.TemporaryDirectory() as folder:
        ends = f"ipc://{folder}/in", f"ipc://{folder}/out"
        with line(*ends) as gain:
            blocks, output, delays = user.submit(send_and_time, *ends, count).result()
    if not np.array_equal(output, gain * blocks):
        raise SystemExit(f"the blocks that came out of the {line.__name__} are wrong")
    return 1000 * np.array(delays)


def rows():
    title = f"Latency through {STAGES} stages, blocks of {BLOCK}"
    print(title, flush=True)
    # In this process the stopwatch would have to share the interpreter with our controller.
    with ProcessPoolExecutor(1, get_context("spawn")) as user:
        rounds = [[delays_ms(line, user) for line in (stages, relays)] for _ in range(ROUNDS)]
    for name, percent, target in (("median", 50, 1.2), ("99th percentile", 99, 1.5)):
        own, bare = np.percentile(rounds, percent, axis=2).T
        ratio = Spread.of(own / bare)
        print(f"  {name:16} unsmear {Spread.of(own)} ms, bare {Spread.of(bare)} ms: {ratio} x")
        yield Row(
            f"{title}, {name}",
            f"{figure(np.median(own))} ms",
            f"bare pyzmq relays, {figure(np.median(bare))}",
            f"{ratio} x as long",
            f"at most {target:g} x",
            ratio.median <= target,
        )
