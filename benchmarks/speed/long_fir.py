"""A room-length `fir` in small blocks. The peers are those that can wait for only one block."""

import time

import numpy as np

from benchmarks.peers import convolvers
from benchmarks.peers.brutefir import brutefir
from benchmarks.peers.ffmpeg import afir
from benchmarks.speed.fir import ours, signal_and_taps
from benchmarks.speed.table import Row, row_of
from benchmarks.timing import compare, figure
from unsmear.nodes import Fir

LENGTH, BLOCK, RATE = 65536, 256, 48000


def rows():
    x, taps = signal_and_taps(LENGTH, 2 * LENGTH)
    peers = [
        *(afir(x, taps, BLOCK, largest, 2**19) for largest in (1024, 2048, 4096)),
        convolvers.pedalboard(x, taps, BLOCK),
        brutefir(x, taps, BLOCK, len(x)),
        # The FFT filters of liquid-dsp and GNU Radio wait for a whole filter's length, which
        # leaves direct form. One of those shows how far behind it is.
        convolvers.liquid(x[:4096], taps),
    ]
    title = f"FIR, {LENGTH:,} taps, blocks of {BLOCK}"
    yield row_of(compare(title, ours(x, taps, BLOCK), peers), 6)
    yield slowest_blocks(f"{title}: 99.9% take under", x, taps)


def slowest_blocks(title, x, taps, count=100_000):
    process, blocks, times = Fir(taps=taps).process, x.reshape(-1, BLOCK), np.empty(count)
    process(blocks[0])
    for index in range(count):
        block, began = blocks[index % len(blocks)], time.perf_counter()
        process(block)
        times[index] = time.perf_counter() - began
    median, slow, slowest = np.percentile(1e6 * times, [50, 99.9, 100])
    period = 1e6 * BLOCK / RATE
    print(f"{title} {figure(slow)} µs; median {figure(median)}, slowest {figure(slowest)}")
    share, allowed = f"{100 * slow / period:.1f}% of a period", f"10% ({period / 10:.0f} µs)"
    return Row(title, f"{figure(slow)} µs", "", share, allowed, bool(slow <= period / 10))
