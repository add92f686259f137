"""Ten biquads in the `iir` node, beside scipy's sosfilt in both precisions."""

import numpy as np
from scipy import signal

from benchmarks.speed.table import row_of
from benchmarks.timing import BLOCK, Contender, compare, in_blocks
from unsmear.nodes import Iir

SOS = signal.butter(20, 0.2, output="sos")


def sosfilt(x, dtype):
    """Given the whole signal at once, a row for each channel: the layout that it works in."""
    sos, channels = SOS.astype(dtype), np.ascontiguousarray(x.T, dtype)
    name = f"scipy sosfilt, {np.dtype(dtype)}"
    return Contender(name, lambda: lambda: [signal.sosfilt(sos, channels).T], x.size)


def beside_scipy(title, channels):
    x = np.random.default_rng(0).normal(size=(4 * BLOCK, channels)).astype(np.float32)
    ours = Contender("unsmear", lambda: in_blocks(Iir(sos=SOS).process, x), x.size)
    return compare(title, ours, [sosfilt(x, np.float32), sosfilt(x, np.float64)])


def rows():
    yield row_of(beside_scipy("Ten biquads, 8 channels", 8), 6)
    beside_scipy("Ten biquads, 2 channels", 2)
    beside_scipy("Ten biquads, 1 channel", 1)
