"""A delay of part of a sample, by Thiran's all-pass filter."""

import math

import numpy as np

MAX_ORDER = 24
MAX_TAPS = 2048


def thiran(delay: float) -> tuple[int, np.ndarray]:
    """Whole samples, and the impulse response that makes up the rest."""
    if abs(delay - round(delay)) < 1e-3:
        return round(delay), np.ones(1)
    order = min(math.ceil(delay), MAX_ORDER)
    whole = math.ceil(delay) - order
    excess, n = delay - whole - order, np.arange(order + 1)
    a = [(-1) ** k * math.comb(order, k) * np.prod((excess + n) / (excess + k + n)) for k in n]
    size = 16 * MAX_TAPS
    taps = np.fft.irfft(np.fft.rfft(a[::-1], size) / np.fft.rfft(a, size))[:MAX_TAPS]
    return whole, taps[: np.flatnonzero(np.abs(taps) > 1e-8)[-1] + 1]
