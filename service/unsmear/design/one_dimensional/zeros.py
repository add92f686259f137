"""Where a channel's zeros lie: inside the unit circle, on it or outside."""

from typing import NamedTuple

import numpy as np
import scipy

#: Root finding takes the cube of this in time; longer channels have their zeros counted instead.
MAX_ROOTED = 1024
_ROOTED_WHEN_COUNTING = 256
# A circle just outside the unit one damps a sequence by this many nepers over one FFT.
_DAMPING = 12.0


class ZeroCount(NamedTuple):
    inside: int
    on_circle: int
    outside: int

    @property
    def is_minimum_phase(self) -> bool:
        """Whether the exact inverse is causal and stable."""
        return self.on_circle == self.outside == 0


def trimmed(channel: np.ndarray) -> tuple[np.ndarray, int]:
    """The channel without the zeros at its ends, and how many led: its pure delay."""
    places = np.flatnonzero(channel)
    return channel[places[0] : places[-1] + 1], int(places[0])


def roots_of(core: np.ndarray) -> np.ndarray:
    """A trimmed channel's zeros, farthest from the origin first."""
    core = core / np.abs(core).max()
    # Leading taps at rounding level stand for huge roots, and would spoil the rest if left in.
    split = int(np.argmax(np.abs(core) > 1e-14))
    roots = np.concatenate([np.roots(core[: split + 1]), np.roots(core[split:])]).astype(complex)
    return roots[np.argsort(-np.abs(roots), kind="stable")]


def census(core: np.ndarray, roots: np.ndarray | None = None) -> ZeroCount:
    """Count a trimmed channel's zeros.

    Without roots, a long channel is counted by the turns of its phase on circles either side of
    the unit one. Zeros between those, within 5e-5 of it at most, count as on it.
    """
    core = core / np.abs(core).max()
    if roots is None and len(core) <= _ROOTED_WHEN_COUNTING and abs(core[0]) > 1e-100:
        roots = roots_of(core)
    if roots is not None:
        is_on = _is_on_circle(core, roots)
        on_circle, outside = int(is_on.sum()), int((np.abs(roots[~is_on]) > 1).sum())
    else:
        outside = _turns(core, _DAMPING)
        on_circle = max(_turns(core, -_DAMPING) - outside, 0)
    return ZeroCount(len(core) - 1 - on_circle - outside, on_circle, outside)


def two_sided_series(core: np.ndarray, first: int, count: int) -> np.ndarray:
    """Terms `first` onwards of the series of 1/H(z) that decays both ways in time.

    It is taken just outside the unit circle, so a zero on the circle rings forwards.
    """
    size = _grid(len(core) + count, 1 << 18)
    spectrum = _spectrum(core, size, _DAMPING)
    floor = 1e-16 * np.abs(spectrum).max()
    spectrum[np.abs(spectrum) < floor] = floor
    back = scipy.fft.ifft if np.iscomplexobj(core) else scipy.fft.irfft
    times = np.arange(first, first + count)
    return back(1 / spectrum, size)[times % size] * np.exp(_DAMPING / size * times)


def _is_on_circle(core: np.ndarray, roots: np.ndarray) -> np.ndarray:
    # Rounding scatters a repeated root widely, so distance alone cannot tell. A root is on the
    # circle if H is zero, to rounding, all the way from it to the circle.
    radii = np.abs(roots)
    is_on = np.abs(radii - 1) < 0.1
    path = roots[is_on] / radii[is_on] ** np.array([[0.4], [0.7], [1.0]])
    tolerance = 4e-15 * len(core) * np.polyval(np.abs(core), np.abs(path))
    is_on[is_on] = (np.abs(np.polyval(core, path)) <= tolerance).all(axis=0)
    return is_on | (np.abs(radii - 1) < 1e-9)


def _grid(span: int, least: int) -> int:
    return max(least, min(1 << (16 * span).bit_length(), 1 << 23))


def _spectrum(core: np.ndarray, size: int, damping: float) -> np.ndarray:
    forth = scipy.fft.fft if np.iscomplexobj(core) else scipy.fft.rfft
    return forth(core * np.exp(-damping / size * np.arange(len(core))), size)


def _turns(core: np.ndarray, damping: float) -> int:
    """How many zeros lie outside a circle: each turns the phase back once around it."""
    spectrum = _spectrum(core, _grid(len(core), 1 << 18), damping)
    is_half = not np.iscomplexobj(core)
    path = spectrum if is_half else np.append(spectrum, spectrum[0])
    turns = -np.angle(path[1:] * path[:-1].conj()).sum() / (np.pi if is_half else 2 * np.pi)
    return min(max(round(turns), 0), len(core) - 1)
