"""The least mean squared error that an equalizer of a given size can reach on a known channel."""

import numpy as np
from numpy.typing import ArrayLike

from unsmear.design.arguments import real_number, signal_of, whole_number

#: Of the equalizer and of the channel: the solve is dense.
MAX_LENGTH = 1024


def mmse(
    channel: ArrayLike, noise_power: float, length: int, delay: int | None = None, feedback: int = 0
) -> float:
    """For white symbols of unit power at one sample a symbol, with white noise after the channel.

    With H the channel's convolution matrix and h its column `delay`, the error is
    `1 - h^H (G G^H + noise_power I)^-1 h`. G is H without the `feedback` columns after h: right
    decisions cancel those. A `delay` of None is the best one.

    >>> round(mmse([1], 0.25, 1), 3)
    0.2
    """
    taps = signal_of("channel", channel, MAX_LENGTH)
    noise_power = real_number("noise_power", noise_power, 0)
    length = whole_number("length", length, 1, MAX_LENGTH)
    feedback = whole_number("feedback", feedback, 0, 2**20)
    span = len(taps) + length - 1
    matrix = np.zeros((length, span), taps.dtype)
    for row in range(length):
        matrix[row, row : row + len(taps)] = taps
    if delay is None:
        return min(_error(matrix, noise_power, each, feedback) for each in range(span))
    delay = whole_number("delay", delay, 0, 2**20)
    return _error(matrix, noise_power, delay, feedback) if delay < span else 1.0


def _error(matrix: np.ndarray, noise_power: float, delay: int, feedback: int) -> float:
    # As a residual, which stays accurate where the noise is tiny and `1 - ...` would cancel.
    kept = np.delete(matrix, slice(delay + 1, delay + 1 + feedback), axis=1)
    system = np.vstack([kept.T, np.sqrt(noise_power) * np.eye(len(matrix))])
    wanted = np.zeros(len(system))
    wanted[delay] = 1
    taps = np.linalg.lstsq(system, wanted, rcond=None)[0]
    return float(np.sum(np.abs(system @ taps - wanted) ** 2))
