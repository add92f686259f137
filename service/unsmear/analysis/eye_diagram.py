"""Where a signal's symbols are read, and its eye diagram."""

import numpy as np

ROLLOFF = 0.5
_STEPS = 16  # a symbol
_REACH = 8  # of the interpolating pulse, in samples either side


def instants(samples: np.ndarray, spacing: float) -> np.ndarray:
    """Where symbols `spacing` samples apart are read, in samples: at the phase with most power."""
    starts = np.arange(int(len(samples) / spacing)) * spacing

    def power(phase: int) -> float:
        return float(np.sum(np.abs(samples[(starts + phase).astype(int)]) ** 2))

    return starts + max(range(max(1, int(spacing))), key=power)


def eye_lines(samples: np.ndarray, spacing: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Times from -1 to 1 symbol, and a row of the real part around each of the last symbols.

    A raised-cosine pulse fills in between samples. It passes through every one of them, so the
    opening at time 0 is the measured one.
    """
    times = np.linspace(-1, 1, 2 * _STEPS + 1)
    centres = instants(samples, spacing)
    margin = spacing + _REACH + 1
    centres = centres[(centres >= margin) & (centres < len(samples) - margin)][-count:]
    wanted = centres[:, None, None] + spacing * times[:, None]
    near = np.floor(wanted).astype(int) + np.arange(1 - _REACH, _REACH + 1)
    apart = wanted - near
    taper = np.pi / 4 * (np.sinc(ROLLOFF * apart + 0.5) + np.sinc(ROLLOFF * apart - 0.5))
    return times, np.sum(samples.real[near] * np.sinc(apart) * taper, axis=2)


def edge_of(values: np.ndarray, ideal: np.ndarray) -> float:
    """Half the width of a panel. A few wild samples do not set it."""
    sizes = np.abs(values[np.isfinite(values)])
    reach = 1.15 * float(np.quantile(sizes, 0.999)) if sizes.size else 0
    return max(reach, 1.4 * np.abs(ideal.real).max(initial=0)) or 1.0
