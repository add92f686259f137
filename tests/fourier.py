"""The response of a long FIR filter at any frequencies."""

import numpy as np

STRIDE = 256


def dtft(taps, hertz, rate):
    """As `scipy.signal.freqz`, which at listed frequencies loops over the taps in Python."""
    rows = np.pad(taps, (0, -len(taps) % STRIDE)).reshape(-1, STRIDE)
    turn = -2j * np.pi * np.atleast_1d(hertz) / rate
    within = rows @ np.exp(np.outer(np.arange(STRIDE), turn))
    return np.sum(within * np.exp(np.outer(STRIDE * np.arange(len(rows)), turn)), axis=0)
