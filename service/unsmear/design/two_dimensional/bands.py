"""One band of a 2-D design: its share of the normal equations, and how well a filter meets it.

A kernel with quadrantal symmetry has the amplitude `M = sum a[i, j] cos(f1[i] w1) cos(f2[j] w2)`.
"""

from typing import NamedTuple

import numpy as np

from unsmear.design.two_dimensional.quadrature import Slices, cosines
from unsmear.design.two_dimensional.regions import Region
from unsmear.design.two_dimensional.specification import Response
from unsmear.errors import bad_setting

#: A region with less than this share of the plane is empty.
_LEAST_AREA = 1e-10


class Basis:
    """The cosines of a kernel: of n w along an axis of odd size, else of (n + 1/2) w."""

    def __init__(self, size: tuple[int, int]) -> None:
        self.size = size
        self.f1, self.f2 = (np.arange((n + 1) // 2) + (0 if n % 2 else 0.5) for n in size)
        self.shape = (len(self.f1), len(self.f2))
        self.grid = [np.linspace(0, 1, max(256, 8 * n) + 1) for n in size]

    def at(self, w1: float, w2: float) -> np.ndarray:
        return np.outer(np.cos(np.pi * w1 * self.f1), np.cos(np.pi * w2 * self.f2))

    def on_grid(self, a: np.ndarray) -> np.ndarray:
        return cosines(self.grid[0], self.f1) @ a @ cosines(self.grid[1], self.f2).T

    def on_slices(self, a: np.ndarray, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        """The amplitude at w1 `(n,)` and w2 `(n, m)`."""
        return np.einsum("nj,nmj->nm", cosines(w1, self.f1) @ a, cosines(w2, self.f2))

    def energies(self) -> np.ndarray:
        """The integral of each function's square over the plane, where they are orthogonal."""
        return np.outer(*(np.where(f == 0, np.pi, np.pi / 2) for f in (self.f1, self.f2)))

    def products(self, table: np.ndarray) -> np.ndarray:
        """The integrals of c c^T, from those of cos(k w1) cos(l w2) for whole k and l."""
        # cos(f w) cos(g w) = (cos((f + g) w) + cos((f - g) w)) / 2, on each axis in turn.
        (sums1, gaps1), (sums2, gaps2) = (
            ((f[:, None] + f).astype(int), np.abs(f[:, None] - f).astype(int))
            for f in (self.f1, self.f2)
        )
        blocks = (table[:, sums2] + table[:, gaps2]) / 4
        matrix = np.empty(self.shape * 2)
        for row, sums, gaps in zip(matrix, sums1, gaps1, strict=True):
            row[:] = (blocks[sums] + blocks[gaps]).transpose(1, 0, 2)
        return matrix.reshape(self.shape[0] * self.shape[1], -1)

    def taps(self, a: np.ndarray) -> np.ndarray:
        # Each cosine is a pair of taps, except the constant.
        rows, columns = (np.abs(np.arange(n) - (n - 1) / 2) for n in self.size)
        shares = np.outer(np.where(rows == 0, 1, 0.5), np.where(columns == 0, 1, 0.5))
        return shares * a[np.ix_(rows.astype(int), columns.astype(int))]


class Terms(NamedTuple):
    """The integrals over a band of cos(k w1) cos(l w2), of D c, and of D^2."""

    table: np.ndarray
    target: np.ndarray
    energy: float


class Band:
    """A region in which the amplitude should be `desired`."""

    def __init__(self, name: str, region: Region, desired: float | Response, basis: Basis) -> None:
        self.region, self.desired, self.basis = region, desired, basis
        self.slices = region.slices(basis.size)
        if self.slices.area() < _LEAST_AREA:
            raise bad_setting(
                name, "is empty; widen it (both frequencies run from 0 to 1, in units of pi)"
            )

    def wanted(self, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        if callable(self.desired):
            return self.desired(w1, w2)
        return np.full(np.broadcast_shapes(w1.shape, w2.shape), self.desired)

    def reaches_into(self, other: "Band") -> tuple[float, float] | None:
        """A point inside both bands. Bands that only touch have none."""
        w1, width, low, high = self.slices
        w2 = low[:, None] + np.outer(high - low, [1e-6, 0.25, 0.5, 0.75, 1 - 1e-6])
        shares = other.region.contains(w1[:, None], w2) * (width * (high - low))[:, None]
        if shares.sum() < _LEAST_AREA:
            return None
        row, column = np.unravel_index(shares.argmax(), shares.shape)
        return w1[row], w2[row, column]

    def terms(self) -> Terms:
        basis = self.basis
        k1, k2 = (np.arange(float(n)) for n in basis.size)
        if not callable(self.desired):
            table = self._table(k1, k2)
            target = self.desired * self._table(basis.f1, basis.f2)
            return Terms(table, target, self.desired**2 * table[0, 0])
        target, energy = np.zeros(basis.shape), 0.0
        for w1, w2, weights in self.slices.points(basis.size[1]):
            wanted = self.wanted(w1[:, None], w2)
            along = np.einsum("nm,nmj->nj", weights * wanted, cosines(w2, basis.f2))
            target += cosines(w1, basis.f1).T @ along
            energy += np.sum(weights * wanted**2)
        # One rule for both sides of the equations: a mismatch would grow with the condition number.
        return Terms(self.slices.table(k1, k2), target, energy)

    def _table(self, f1: np.ndarray, f2: np.ndarray) -> np.ndarray:
        closed = self.region.table(f1, f2)
        return self.slices.table(f1, f2) if closed is None else closed

    def error(self, a: np.ndarray) -> float:
        """The integral of (D - M)^2. The quadratic form would lose a small one to rounding."""
        return sum(
            float(np.sum(weights * self._misses(a, w1, w2) ** 2))
            for w1, w2, weights in self.slices.points(self.basis.size[1])
        )

    def worst(self, a: np.ndarray) -> float:
        """The largest |D - M|, on a fine grid and along the band's edge."""
        w1, w2 = np.meshgrid(*self.basis.grid, indexing="ij")
        inside = self.region.contains(w1, w2)
        misses = self.wanted(w1[inside], w2[inside]) - self.basis.on_grid(a)[inside]
        w1, _, low, high = self.slices
        on_edge = self._misses(a, w1, low[:, None] + np.outer(high - low, [1e-9, 1 - 1e-9]))
        return float(max(np.abs(misses).max(initial=0), np.abs(on_edge).max()))

    def samples(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points spread over the band, and the area that each stands for."""
        w1, width, low, high = self.slices
        w2 = low[:, None] + np.outer(high - low, (np.arange(33) + 0.5) / 33)
        return np.repeat(w1, 33), w2.ravel(), np.repeat(width * (high - low) / 33, 33)

    def _misses(self, a: np.ndarray, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        return self.wanted(w1[:, None], w2) - self.basis.on_slices(a, w1, w2)


class Origin(Region):
    """The one point (0, 0). Its error counts as it is, in place of an integral."""

    def contains(self, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        return (w1 == 0) & (w2 == 0)

    def table(self, f1: np.ndarray, f2: np.ndarray) -> np.ndarray:
        return np.ones((len(f1), len(f2)))

    def slices(self, size: tuple[int, int]) -> Slices:
        # A slice of weight 1, too short for any cosine to change along it.
        length = 1e-20
        return Slices(*np.array([[0], [1 / (np.pi**2 * length)], [0], [length]]))
