"""The guard that keeps NaN and infinity out of every node."""

import numpy as np

from unsmear.kernels.jit import brief_kernel


@brief_kernel
def all_finite(x: np.ndarray) -> bool:
    """Whether a C-contiguous array is free of NaN and infinity."""
    flat = x.flat
    bad = False
    for i in range(np.uintp(x.size)):
        bad |= not np.isfinite(flat[i])
    return not bad
