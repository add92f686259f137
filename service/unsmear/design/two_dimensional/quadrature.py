"""Quadrature over any part of the frequency plane. Frequencies are in units of pi.

A region is cut into slices along w2. Their ends are found by bisection, so that no rule straddles
the region's edge, and slices are added wherever that edge jumps or bends.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from unsmear.errors import InputError

Test = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: A part of a region that is thinner than this scan's step may be missed.
SCAN = np.linspace(0, 1, 1025)
MAX_SLICES = 100_000
_PANEL_POINTS = 16
_TOLERANCE = 1e-14
_DEEPEST = 44
# A staircase of an edge would be refined without end. Past this, its panels stay as they are.
_MOST_PANELS = 1200


class Slices(NamedTuple):
    """Slice i lies at `w1[i]`, from w2 = `low[i]` to `high[i]`, and stands for `width[i]` of w1."""

    w1: np.ndarray
    width: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def area(self) -> float:
        return float(self.width @ (self.high - self.low))

    def table(self, f1: np.ndarray, f2: np.ndarray) -> np.ndarray:
        """The integrals of cos(f1 w1) cos(f2 w2), in radians."""
        along = cosine_integrals(self.high, f2) - cosine_integrals(self.low, f2)
        return (np.pi * self.width * cosines(self.w1, f1).T) @ along

    def points(self, length: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of w1 `(n,)`, w2 `(n, m)` and weights in radians, for `length` taps along w2."""
        longest = (self.high - self.low).max()
        nodes, weights = gauss(int(0.85 * length * longest) + 24)
        step = max(1, 2_000_000 // (len(nodes) * length))
        for start in range(0, len(self.w1), step):
            w1, width, low, high = (part[start : start + step] for part in self)
            w2 = low[:, None] + np.outer(high - low, nodes)
            yield w1, w2, np.pi**2 * np.outer(width * (high - low), weights)


def cosines(w: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.cos(np.multiply.outer(w, np.pi * frequencies))


def cosine_integrals(edges: np.ndarray | float, frequencies: np.ndarray) -> np.ndarray:
    """The integral of cos(f w) from 0 to pi times each edge, with f along the last axis."""
    return np.pi * np.asarray(edges)[..., None] * np.sinc(np.multiply.outer(edges, frequencies))


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Legendre rule on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def check_count(count: int) -> None:
    if count > MAX_SLICES:
        raise InputError(
            f"a region needs more than {MAX_SLICES:,} slices to integrate; give it a simpler edge"
        )


def slice_up(contains: Test, size: tuple[int, int]) -> Slices:
    """Slices that integrate the squared response of a kernel of this size over a region."""
    nodes, weights = _lobatto(_PANEL_POINTS)

    def panels(starts: np.ndarray, span: float) -> tuple[Slices, np.ndarray, np.ndarray]:
        w1 = (starts[:, None] + span * nodes).ravel()
        column, low, high = _runs(contains, w1)
        panel, node = np.divmod(column, len(nodes))
        found = Slices(w1[column], span * weights[node], low, high)
        # The slowest and the fastest of the integrands tell whether a panel is fine enough.
        fastest = np.array([0.0, 1.0, size[1]])
        probes = cosine_integrals(high, fastest) - cosine_integrals(low, fastest)
        probes = probes * found.width[:, None]
        probes = np.hstack([probes, probes * np.exp(1j * np.pi * size[0] * found.w1)[:, None]])
        sums = np.zeros((len(starts), probes.shape[1]), complex)
        np.add.at(sums, panel, probes)
        return found, panel, sums

    count = 4 + sum(size) // 6
    starts, span = np.arange(count) / count, 1 / count
    found, panel, sums = panels(starts, span)
    kept = []
    for _ in range(_DEEPEST):
        span /= 2
        starts = np.concatenate([starts, starts + span])
        halves, half, half_sums = panels(starts, span)
        rough = np.abs(sum(np.split(half_sums, 2)) - sums).max(axis=1) > _TOLERANCE
        kept.append([part[~rough[panel]] for part in found])
        rough = np.tile(rough, 2)
        found = Slices(*(part[rough[half]] for part in halves))
        panel = (np.cumsum(rough) - 1)[half[rough[half]]]
        starts, sums = starts[rough], half_sums[rough]
        count += len(starts)
        if not len(starts) or count > _MOST_PANELS:
            break
    slices = Slices(*map(np.concatenate, zip(*kept, found, strict=True)))
    check_count(len(slices.w1))
    return slices


def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """A rule on [0, 1] that includes both ends, so that no jump hides beside a panel's border."""
    polynomial = legendre.Legendre.basis(count - 1)
    nodes = np.concatenate([[-1], polynomial.deriv().roots().real, [1]])
    weights = 1 / (count * (count - 1) * polynomial(nodes) ** 2)
    # Just inside: a jump exactly on the border then needs no refining.
    return np.clip((nodes + 1) / 2, 1e-14, 1 - 1e-14), weights


def _runs(contains: Test, w1: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each stretch of w2 inside the region: its index into `w1`, and its two ends."""
    inside = np.vstack(
        [contains(w1[start : start + 512, None], SCAN) for start in range(0, len(w1), 512)]
    )
    padded = np.pad(inside, ((0, 0), (1, 1)))
    column, place = np.nonzero(padded[:, 1:] != padded[:, :-1])
    check_count(len(column) // 2)
    below, above = SCAN[np.maximum(place - 1, 0)], SCAN[np.minimum(place, len(SCAN) - 1)]
    is_start = padded[column, place + 1]
    for _ in range(42 if len(column) else 0):
        middle = (below + above) / 2
        is_past = contains(w1[column], middle) == is_start
        below, above = np.where(is_past, below, middle), np.where(is_past, middle, above)
    return column[::2], above[::2], above[1::2]
