"""The `multirate` node beside `fir` on the kernel it stands for, in single precision."""

import numpy as np
from scipy import signal

from benchmarks.speed.table import row_of
from benchmarks.timing import BLOCK, Contender, compare, in_blocks
from unsmear import design
from unsmear.nodes import Fir, Multirate

X = np.random.default_rng(0).normal(size=16 * BLOCK).astype(np.float32)


def beside_fir(kernel, result):
    settings = result.settings()
    ours = Contender("multirate", lambda: in_blocks(Multirate(**settings).process, X), len(X))

    def plain():
        node = Fir(taps=kernel)
        work, lag = in_blocks(node.process, X), np.zeros(result.offset, np.float32)
        return lambda: [lag, *work()[:-1]]  # in step with ours, for the check that they agree

    title = (
        f"Multirate, {len(kernel):,} taps as {len(result.g)} + {len(result.h)} "
        f"at factor {result.factor}, {result.snr_db:.1f} dB"
    )
    return compare(
        title, ours, [Contender("our own fir", plain, len(X))], tolerance_db=1 - result.snr_db
    )


def rows():
    n = np.arange(-23, 24)
    example = (n**2 / 50 - 1) * np.exp(-(n**2) / 100)
    yield row_of(beside_fir(example, design.multirate(example, 4, 25, 25)), 1.5)
    narrow = signal.firwin(1024, 0.02, window=("kaiser", 8))
    yield row_of(beside_fir(narrow, design.cheapest_multirate(narrow, 60)), 3.5)
