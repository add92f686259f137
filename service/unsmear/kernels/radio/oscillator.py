"""A numerically controlled oscillator (NCO), whose phase is 64 bits of a turn."""

import numpy as np

from unsmear.kernels.jit import bare_kernel

TURN = 2**64
#: Samples that share one sine and cosine.
RUN = 256


def table_for(step: int, dtype: np.dtype) -> np.ndarray:
    return np.exp(2j * np.pi / TURN * (np.arange(RUN, dtype=np.uint64) * np.uint64(step))).astype(
        dtype
    )


@bare_kernel
def mix(x: np.ndarray, y: np.ndarray, table: np.ndarray, phase: int, step: int, done: int) -> None:
    """y[n] = x[n] exp(j (phase + n step)), where `done` samples of a run have gone before x."""
    first, channels = 0, x.shape[1]
    while first < len(x):
        count, began = min(RUN - done, len(x) - first), phase + step * np.uint64(first - done)
        angle = 2 * np.pi / 2.0**64 * np.float64(began)
        start = table.dtype.type(complex(np.cos(angle), np.sin(angle)))
        for n in range(count):
            phasor, at = start * table[np.uint64(done + n)], np.uint64(first + n)
            for c in range(channels):
                y[at, c] = x[at, c] * phasor
        first, done = first + count, 0
