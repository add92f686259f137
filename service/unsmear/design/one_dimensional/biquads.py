"""Equalizer filters as rows of b0, b1, b2, 1, a1, a2.

Each is an analog prototype from Robert Bristow-Johnson's Audio EQ Cookbook, with its corner at
s = j, taken through the bilinear transform s = (1 - 1/z) / (1 + 1/z) / tan(pi * frequency).
Frequencies are in cycles a sample.
"""

import math

import numpy as np

BUTTERWORTH_Q = math.sqrt(0.5)
#: The slope of the steepest shelf that does not overshoot, in the usual name of dB an octave.
FULL_SLOPE = 12.0


def biquad(kind: str, frequency: float, q: float, gain_db: float = 0.0) -> np.ndarray:
    """One second-order section."""
    g = 10 ** (gain_db / 40)
    plain, knee = (1, 1 / q, 1), math.sqrt(g) / q
    # Coefficients of s^2, s and 1.
    prototype = {
        "peaking": ((1, g / q, 1), (1, 1 / (g * q), 1)),
        "lowshelf": ((g, g * knee, g * g), (g, knee, 1)),
        "highshelf": ((g * g, g * knee, g), (1, knee, g)),
        "lowpass": ((0, 0, 1), plain),
        "highpass": ((1, 0, 0), plain),
        "bandpass": ((0, 1 / q, 0), plain),
        "notch": ((1, 0, 1), plain),
        "allpass": ((1, -1 / q, 1), plain),
    }[kind]
    t = math.tan(math.pi * frequency)
    b, a = np.array(prototype) @ [[1, -2, 1], [t, 0, -t], [t * t, 2 * t * t, t * t]]
    return np.concatenate([b, a])[None] / a[0]


def butterworth(kind: str, frequency: float, order: int) -> np.ndarray:
    """A `lowpass` or `highpass` that is 3.01 dB down at `frequency`."""
    angles = (math.pi * (2 * pair + 1) / (2 * order) for pair in reversed(range(order // 2)))
    rows = [biquad(kind, frequency, 0.5 / math.sin(angle)) for angle in angles]
    if order % 2:
        t = math.tan(math.pi * frequency)
        b = (t, t) if kind == "lowpass" else (1, -1)
        rows.insert(0, np.array([[*b, 0, t + 1, t - 1, 0]]) / (t + 1))
    return np.vstack(rows)


def linkwitz_riley(kind: str, frequency: float, order: int) -> np.ndarray:
    """Half of a crossover: a `lowpass` and a `highpass` of one even order add up to an all-pass."""
    rows = np.tile(butterworth(kind, frequency, order // 2), (2, 1))
    if kind == "highpass" and order % 4:  # otherwise the halves would cancel at `frequency`
        rows[0, :3] *= -1
    return rows


def flat_gain(gain_db: float) -> np.ndarray:
    return np.array([[10 ** (gain_db / 20), 0, 0, 1, 0, 0]])


def q_of_bandwidth(octaves: float, frequency: float) -> float:
    """Allows for the way the bilinear transform narrows a band near half the rate."""
    w = 2 * math.pi * frequency
    return 0.5 / math.sinh(min(math.log(2) / 2 * octaves * w / math.sin(w), 100))


def q_of_slope(slope: float, gain_db: float) -> float:
    """For a shelf no steeper than `steepest_slope`."""
    return (_spread(gain_db) * (FULL_SLOPE / slope - 1) + 2) ** -0.5


def steepest_slope(gain_db: float) -> float:
    """The slope at which a shelf's Q becomes infinite."""
    spread = _spread(gain_db)
    return FULL_SLOPE * spread / (spread - 2) if spread > 2 else math.inf


def _spread(gain_db: float) -> float:
    return 10 ** (gain_db / 40) + 10 ** (-gain_db / 40)
