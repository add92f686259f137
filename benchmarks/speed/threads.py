"""A `fir` with many channels on two threads and on one, with its noise source."""

import numpy as np

from benchmarks.speed.table import Row
from benchmarks.timing import ROUNDS, Spread, figure
from unsmear import Pipeline

CHANNELS, TAPS, SAMPLES = 64, 4096, 2**18


def seconds(block, threads):
    nodes = [
        {"type": "signal", "seed": 1, "channels": CHANNELS, "duration": SAMPLES},
        {"type": "fir", "taps": np.random.default_rng(1).normal(size=(TAPS, CHANNELS))},
        {"type": "null_sink"},
    ]
    options = {"rate": 48000, "block": block, "threads": threads, "placement": "inline"}
    return Pipeline(**options, nodes=nodes).run()["seconds"]


def rows():
    for block in (256, 8192):
        one, two = np.array([[seconds(block, n) for n in (1, 2)] for _ in range(ROUNDS)]).T
        speeds = [figure(CHANNELS * SAMPLES / np.median(times) / 1e6) for times in (two, one)]
        title = f"{CHANNELS} channels of {TAPS:,} taps on two threads, blocks of {block:,}"
        ratio, against = Spread.of(one / two), f"one thread, {speeds[1]}"
        yield Row(title, f"{speeds[0]} MS/s", against, f"{ratio} x", "1.7 x", ratio.median >= 1.7)
