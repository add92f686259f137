"""The same filter at another rate."""

import math
from fractions import Fraction

import numpy as np

# In samples of the lower rate: how far the resampler rings, and how many taps make up for the part
# of that ringing which falls before time zero.
_RINGING = 160
_REPAIR = 48
_MAX_REPAIR = 1024
_GRID = 2**16
_MAX_BOOST = 10 ** (4 / 20)


def convert_rate(taps: np.ndarray, old_rate: float, new_rate: float) -> np.ndarray:
    """Taps with the same gain, phase and delay at each frequency that both rates can hold.

    The impulse response is resampled, and scaled by old_rate / new_rate to keep its gain.
    """
    import soxr

    if np.iscomplexobj(taps):
        parts = np.hstack([part.reshape(len(taps), -1) for part in (taps.real, taps.imag)])
        real, imaginary = np.hsplit(convert_rate(parts, old_rate, new_rate), 2)
        return (real + 1j * imaginary).reshape(-1, *taps.shape[1:])
    ratio = new_rate / old_rate
    ringing = math.ceil(_RINGING / min(ratio, 1))
    # Silence in front catches the early ringing. It lasts a whole number of samples at both rates.
    period = Fraction(ratio).limit_denominator(2**14).denominator
    lead = period * math.ceil(ringing / period)
    padded = np.pad(taps.reshape(len(taps), -1), ((lead, ringing), (0, 0)))
    peak = np.abs(padded).max() or 1.0
    resampled = soxr.resample(padded / peak, old_rate, new_rate, "VHQ") * (peak / ratio)
    zero = round(lead * ratio)
    early = resampled[:zero][-math.ceil(ringing * ratio) :]
    allowed = _MAX_BOOST * _peak_gain(resampled)
    for floor_db in range(-50, 1, 10):  # accuracy within the band is paid for by gain at its edge
        repair = _causal_stand_in(early, min(1, 1 / ratio), floor_db)
        causal = resampled[zero:].copy()
        causal[: len(repair)] += repair
        if (_peak_gain(causal) <= allowed).all():
            break
    audible = np.flatnonzero(np.abs(causal).max(axis=1) > 1e-6 * np.abs(causal).max())
    length = max(math.ceil(len(taps) * ratio), audible[-1] + 1 if len(audible) else 0)
    return causal[:length].reshape(length, *taps.shape[1:])


def share_above(taps: np.ndarray, frequency: float) -> float:
    """The share of the filter's energy beyond ±`frequency`, in cycles a sample."""
    size = max(4096, len(taps))
    power = sum(np.abs(np.fft.fft(one, size)) ** 2 for one in taps.reshape(len(taps), -1).T)
    is_above = np.abs(np.fft.fftfreq(size)) > frequency
    return float(np.sum(power * is_above) / (np.sum(power) or 1))


def deviation(old: np.ndarray, old_rate: float, new: np.ndarray, new_rate: float) -> float:
    """The largest gap between two responses below a quarter of the lower rate, over their peak."""
    frequencies = np.linspace(0, min(old_rate, new_rate) / 4, 32)
    before, after = _response(old, frequencies / old_rate), _response(new, frequencies / new_rate)
    return float(np.abs(after - before).max() / (_peak_gain(old.reshape(len(old), -1)).max() or 1))


def _response(taps: np.ndarray, frequencies: np.ndarray, piece: int = 4096) -> np.ndarray:
    turn = -2j * np.pi * frequencies[:, None]
    within, taps = np.exp(turn * np.arange(piece)), taps.reshape(len(taps), -1)
    parts = (
        np.exp(turn * first) * (within[:, : len(taps) - first] @ taps[first : first + piece])
        for first in range(0, len(taps), piece)
    )
    return sum(parts, np.zeros(1))


def _peak_gain(taps: np.ndarray) -> np.ndarray:
    size = max(_GRID, 2 ** math.ceil(math.log2(len(taps))))
    transform = np.fft.fft if np.iscomplexobj(taps) else np.fft.rfft
    return np.array([np.abs(transform(channel, size)).max() for channel in taps.T])


def _causal_stand_in(early: np.ndarray, band: float, floor_db: float) -> np.ndarray:
    """Taps from time zero on whose response is nearest to that of `early`, which ends before it.

    Weighted least squares. The weight falls towards the edge of the shared `band` (a fraction of
    half the new rate), so the error that causality forces goes there and beyond.
    """
    count = min(round(_REPAIR / band), _MAX_REPAIR)
    size = max(_GRID, 4 * len(early))
    frequency = np.linspace(0, 1, size // 2 + 1) / band
    weight_db = np.maximum(np.interp(frequency, [0.5, 0.8, 0.95], [0, -20, -50]), floor_db)
    correlation = np.fft.irfft(10 ** (weight_db / 10))
    taps = np.arange(count)
    normal = correlation[np.abs(taps[:, None] - taps)]
    wanted = np.stack([correlation[n + len(early) : n : -1] @ early for n in taps])
    return np.linalg.solve(normal, wanted)
