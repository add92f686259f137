"""A channel, noise and an LMS equalizer, end to end, beside a GNU Radio flowgraph of the same."""

import functools
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.peers.gnuradio import flowgraph
from benchmarks.speed.table import row_of
from benchmarks.timing import BLOCK, Contender, Timed, compare
from unsmear import Pipeline

TAPS = [1, 0.4 + 0.3j, -0.2 + 0.1j]
RMS, LENGTH, STEP, DELAY = 0.1, 32, 0.002, 8
SAMPLES, CHECKED, SECONDS = 2**19, 2**17, 0.25
# The noise differs, so it is the converged error that must agree: to 3 %, or 0.13 dB.
TOLERANCE_DB = -30


def pipeline(placement, sink, duration=None):
    rule = {"length": LENGTH, "step": STEP, "normalized": False, "delay": DELAY}
    nodes = [
        {"name": "sent", "type": "symbols", "modulation": "qpsk", "duration": duration},
        {"type": "channel", "taps": [str(tap) for tap in TAPS]},
        {"type": "noise", "rms": RMS, "seed": 1},
        {"type": "lms", "reference": "sent", **rule},
        sink,
    ]
    return Pipeline(rate=1e6, block=BLOCK, placement=placement, nodes=nodes)


def ours(placement):
    """As for the peer, the output is kept from a run that is not timed."""

    @functools.cache
    def output():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "equalized.npy"
            pipeline(placement, {"type": "file_sink", "path": str(path)}, CHECKED).run()
            return np.load(path).ravel()

    def work():
        with pipeline(placement, {"type": "null_sink"}).start() as run:
            first = _next_report(run)
            time.sleep(SECONDS)
            seconds, count = _next_report(run) - first
        return Timed([output()], seconds * SAMPLES / count)

    return Contender(f"unsmear, placement: {placement}", lambda: work, SAMPLES)


def _next_report(run):
    """Its time and position. A stage in another process reports only now and then."""
    known = run.status()["stages"][-1]["position"]
    while (position := run.status()["stages"][-1]["position"]) == known:
        time.sleep(0.005)
    return np.array([time.perf_counter(), position])


def converged_error(y):
    """The mean squared distance to the nearest QPSK point, over the second half."""
    late = y[len(y) // 2 :]
    nearest = (np.sign(late.real) + 1j * np.sign(late.imag)) / np.sqrt(2)
    return np.mean(np.abs(late - nearest) ** 2)


def errors_differ_db(expected, output):
    own, theirs = converged_error(expected), converged_error(output)
    if not RMS**2 / 2 < own < 2 * RMS**2:
        raise SystemExit(f"our equalizer's error is {own:.3g}, far from the noise's {RMS**2:.3g}")
    return 20 * np.log10(abs(theirs / own - 1))


def rows():
    symbols = np.random.default_rng(1).choice([-1, 1], (2**15, 2)) @ [1, 1j] / np.sqrt(2)
    settings = {"taps": TAPS, "rms": RMS, "length": LENGTH, "step": STEP, "delay": DELAY}
    peers = [flowgraph("", "chain", SAMPLES, symbols=symbols, **settings)]
    for placement, how, target in (
        ("process", "three ZeroMQ stages", 20),
        ("inline", "inline", 10),
    ):
        title = f"Channel, noise and {LENGTH}-tap complex LMS, {how}"
        yield row_of(compare(title, ours(placement), peers, TOLERANCE_DB, errors_differ_db), target)
