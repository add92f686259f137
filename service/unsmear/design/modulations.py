"""Constellations, their error rates in white noise, and the root-raised-cosine pulse."""

import math
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

Modulation = Literal["bpsk", "qpsk", "8psk", "16qam", "64qam", "pam4", "oqpsk", "pi4dqpsk"]

#: Levels on the real and the imaginary axis, of each constellation that is a grid.
GRIDS = {"bpsk": (2, 1), "qpsk": (2, 2), "16qam": (4, 4), "64qam": (8, 8), "pam4": (4, 1)}
GRIDS["oqpsk"] = GRIDS["qpsk"]
#: Where a modulation's name is taken, so is this followed by a user's points.
_OWN = "points:"


def name_for(constellation: ArrayLike) -> str:
    """A name that stands for these points, scaled to unit power."""
    values = np.asarray(constellation)
    values = values / np.abs(values).max()
    values = values / np.sqrt(np.mean(np.abs(values) ** 2))
    return _OWN + " ".join(map(str, (values if values.imag.any() else values.real).tolist()))


def is_own(name: str) -> bool:
    return name.startswith(_OWN)


def title_of(name: str) -> str:
    return "this constellation" if is_own(name) else name


@lru_cache(256)
def points(name: str) -> np.ndarray:
    """The unit-power constellation, indexed by Gray label. Real for bpsk and pam4. Read-only.

    Those of pi4dqpsk are all eight that it visits; its labels are on the steps between them.
    """
    if is_own(name):
        values = np.array([complex(word) for word in name.removeprefix(_OWN).split()])
        values = values if values.imag.any() else values.real.copy()
    elif name in ("8psk", "pi4dqpsk"):
        values = np.exp(0.25j * np.pi * np.argsort(_gray(8)))
    else:
        real, imaginary = (2.0 * np.argsort(_gray(count)) - (count - 1) for count in GRIDS[name])
        values = real if len(imaginary) == 1 else (real[:, None] + 1j * imaginary).ravel()
        values = values / np.sqrt(np.mean(np.abs(values) ** 2))
    values.flags.writeable = False
    return values


def bits_per_symbol(name: str) -> int:
    return 2 if name == "pi4dqpsk" else len(points(name)).bit_length() - 1


def symmetry(name: str) -> int:
    """How many rotations map the constellation onto itself."""
    values = points(name)

    def fits(count: int) -> bool:
        turned = values * np.exp(2j * np.pi / count)
        return bool(np.abs(turned[:, None] - values).min(axis=1).max() < 0.02)

    return next(filter(fits, (2**power for power in range(len(values).bit_length() - 1, -1, -1))))


def theory(name: str, ebn0_db: ArrayLike) -> tuple[Any, Any]:
    """The exact symbol and bit error rates in white Gaussian noise, shaped like `ebn0_db`."""
    name = "qpsk" if name == "pi4dqpsk" else name  # with coherent decisions
    bits = bits_per_symbol(name)
    esn0 = bits * 10 ** (np.asarray(ebn0_db, float) / 10)
    ser, wrong_bits = _on_circle(8, esn0) if name == "8psk" else _on_grid(name, esn0)
    return ser[()], (wrong_bits / bits)[()]


def root_raised_cosine(
    samples_per_symbol: int, rolloff: float, span: int, lag: float = 0.0
) -> np.ndarray:
    """A pulse of unit energy, in `span * samples_per_symbol + 1` taps, `lag` symbols off centre."""
    t = np.arange(span * samples_per_symbol + 1) / samples_per_symbol - span / 2 - lag
    taps = pulse_at(t, rolloff)
    return taps / np.linalg.norm(taps)


def pulse_at(t: np.ndarray, rolloff: float) -> np.ndarray:
    """The root-raised-cosine pulse, at times in symbols."""
    # The inverse transform of the flat band and of each skirt: this form has no 0/0.
    taps = (1 - rolloff) * np.sinc((1 - rolloff) * t)
    for side in (-0.25, 0.25):
        taps += rolloff * np.sinc(rolloff * t + side) * np.cos(np.pi * (t + side))
    return taps


def _gray(count: int) -> np.ndarray:
    places = np.arange(count)
    return places ^ (places >> 1)


def _bits_apart(count: int) -> np.ndarray:
    """How many bits differ between the labels of each two places."""
    labels = _gray(count).tolist()
    return np.array([[(a ^ b).bit_count() for b in labels] for a in labels])


def _on_grid(name: str, esn0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance of a wrong symbol, and the mean count of wrong bits in a symbol."""
    levels, erfc = GRIDS[name][0], np.vectorize(math.erfc, otypes=[float])
    half_gap = np.abs(points(name).real).min()
    # The chance that noise carries a level past the kth boundary on one side of it.
    past = [erfc((2 * k + 1) * half_gap * np.sqrt(esn0)) / 2 for k in range(levels - 1)]
    apart, wrong_bits = _bits_apart(levels), np.zeros_like(esn0)
    for sent in range(levels):
        for k, gained in enumerate(np.diff(apart[sent, sent:])):
            wrong_bits = wrong_bits + 2 / levels * gained * past[k]
    wrong = 2 * (1 - 1 / levels) * past[0]
    return (wrong, wrong_bits) if GRIDS[name][1] == 1 else (wrong * (2 - wrong), 2 * wrong_bits)


def _on_circle(count: int, esn0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_on_grid`, from Craig's integral for the chance that the phase moves past an angle."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    past = []
    for angle in np.pi * np.arange(1, count, 2) / count:
        half = (np.pi - angle) / 2
        exponent = esn0[..., None] * (np.sin(angle) / np.sin(half * (nodes + 1))) ** 2
        past.append(np.exp(-exponent) @ weights * half / (2 * np.pi))
    apart, places = _bits_apart(count), np.arange(count)
    by_step = [apart[places, (places + step) % count].mean() for step in range(count // 2 + 1)]
    return 2 * past[0], 2 * np.tensordot(np.diff(by_step), past, 1)
