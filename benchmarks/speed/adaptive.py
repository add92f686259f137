"""Adaptive filters undoing a short channel, with one update of the taps for every sample."""

import numpy as np
from scipy.signal import lfilter

from benchmarks.peers.adaptive_filters import liquid, padasip, pyroomacoustics
from benchmarks.peers.gnuradio import flowgraph
from benchmarks.speed.table import row_of
from benchmarks.timing import BLOCK, Contender, compare, difference_db, in_blocks
from unsmear.design.modulations import points
from unsmear.nodes import Lms, Rls

COUNT = 16 * BLOCK
TRAINING = 2000
STEP = 0.1
FORGETTING = 0.999


def link(modulation, dtype):
    rng = np.random.default_rng(0)
    sent = rng.choice(points(modulation), COUNT)
    heard = lfilter([1, 0.4, 0.2], 1, sent) + 0.03 * rng.normal(size=COUNT)
    return heard.astype(dtype), sent.astype(dtype)


def ours(kind, x, d, **settings):
    return Contender("unsmear", lambda: in_blocks(kind(**settings).process, x, d), len(x))


def after(start):
    """Filters that start differently must agree once they have forgotten how."""
    return lambda expected, output: difference_db(expected[start:], output[start:])


def nlms(length):
    x, d = link("bpsk", np.float32)
    d[:length] = 0  # liquid-dsp learns nothing until its window is full, and now nor do the others
    few = x[:BLOCK], d[:BLOCK]
    peers = [
        liquid("eqlms", "nlms", length, STEP, x[: 4 * BLOCK], d),
        padasip("FilterNLMS", length, *few, mu=STEP, eps=0),
        pyroomacoustics("NLMS", length, *few, mu=STEP),
    ]
    return compare(f"NLMS, real, {length} taps", ours(Lms, x, d, length=length, step=STEP), peers)


def deciding(normalized, length=32):
    x, d = link("qpsk", np.complex64)
    settings = {"length": length, "step": STEP if normalized else 0.003, "normalized": normalized}
    given = {"heard": x, "training": d[:TRAINING], "points": points("qpsk"), **settings}
    peers = [flowgraph("linear_equalizer", "equalizer", 4 * COUNT, **given)]
    if normalized:
        peers.append(liquid("eqlms", "deciding_nlms", length, STEP, x, d, TRAINING))
    return compare(
        f"Decision-directed {'NLMS' if normalized else 'LMS'}, QPSK, {length} taps",
        ours(Lms, x, d, training=TRAINING, modulation="qpsk", **settings),
        peers,
        differ=after(2 * BLOCK),
    )


def rls(length=32):
    x, d = (signal[: 4 * BLOCK] for signal in link("bpsk", np.float64))
    few = x[: BLOCK // 2], d[: BLOCK // 2]
    peers = [
        liquid("eqrls (single)", "rls", length, FORGETTING, *few),
        padasip("FilterRLS", length, *few, mu=FORGETTING),
        pyroomacoustics("RLS", length, *few, lmbd=FORGETTING, delta=1e-3, dtype=np.float64),
    ]
    own = ours(Rls, x, d, length=length, forgetting=FORGETTING)
    return compare(f"RLS, real, {length} taps, double", own, peers, differ=after(3000))


def block_rls(length=32):
    """Not the same work: its taps move once a block, so its output only comes close to ours."""
    x, d = (signal[: 4 * BLOCK] for signal in link("bpsk", np.float64))
    few = x[:BLOCK], d[:BLOCK]  # rounding makes it diverge after about 14,000 samples
    settings = {"lmbd": FORGETTING, "delta": 1e-3, "dtype": np.float64, "L": length}
    return compare(
        f"RLS, beside one that moves its taps every {length} samples",
        ours(Rls, x, d, length=length, forgetting=FORGETTING),
        [pyroomacoustics("BlockRLS", length, *few, **settings)],
        tolerance_db=-55,
        differ=after(3000),
    )


def rows():
    yield row_of(nlms(32), 15)
    yield row_of(nlms(256), 10)
    yield row_of(deciding(normalized=False), 12)
    yield row_of(deciding(normalized=True), 20)
    yield row_of(rls(), 30)
    yield row_of(block_rls(), 1)._replace(target="", is_met=None)
