"""Parts of the frequency plane [0, 1] x [0, 1], in units of pi, and their closed-form integrals."""

from dataclasses import dataclass

import numpy as np

from unsmear.design.two_dimensional.quadrature import (
    Slices,
    Test,
    check_count,
    cosine_integrals,
    gauss,
    slice_up,
)


class Region:
    def contains(self, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        """Which points lie inside. The two arrays broadcast."""
        raise NotImplementedError

    def table(self, f1: np.ndarray, f2: np.ndarray) -> np.ndarray | None:
        """The integrals of cos(f1 w1) cos(f2 w2), in radians; None if there is no closed form."""
        return None

    def slices(self, size: tuple[int, int]) -> Slices:
        return slice_up(self.contains, size)


@dataclass(frozen=True)
class Rectangle(Region):
    """w1 <= edges[0] and w2 <= edges[1]."""

    edges: tuple[float, float]

    def contains(self, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        return (w1 <= self.edges[0]) & (w2 <= self.edges[1])

    def table(self, f1: np.ndarray, f2: np.ndarray) -> np.ndarray:
        return np.outer(cosine_integrals(self.edges[0], f1), cosine_integrals(self.edges[1], f2))


PLANE = Rectangle((1.0, 1.0))


@dataclass(frozen=True)
class Disc(Region):
    """The ellipse about the origin that meets the axes at `edges`."""

    edges: tuple[float, float]

    def contains(self, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        return (w1 / self.edges[0]) ** 2 + (w2 / self.edges[1]) ** 2 <= 1

    def table(self, f1: np.ndarray, f2: np.ndarray) -> np.ndarray | None:
        from scipy.special import j1

        if max(self.edges) > 1:  # The plane's border cuts it.
            return None
        a, b = np.pi * np.array(self.edges)
        rho = np.maximum(np.hypot(a * f1[:, None], b * f2), 1e-30)
        return np.pi / 2 * a * b * j1(rho) / rho


@dataclass(frozen=True)
class Fan(Region):
    """w2 >= slope * w1 + offset."""

    slope: float
    offset: float

    def contains(self, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        return w2 >= self.slope * w1 + self.offset

    def table(self, f1: np.ndarray, f2: np.ndarray) -> np.ndarray:
        crossings = [(level - self.offset) / self.slope for level in (0, 1) if self.slope]
        corners = np.unique(np.clip([0, 1, *crossings], 0, 1))
        heights = np.clip(self.slope * corners + self.offset, 0, 1)
        below = sum(
            _trapezoid(np.pi * corners[i : i + 2], np.pi * heights[i : i + 2], f1, f2)
            for i in range(len(corners) - 1)
        )
        return PLANE.table(f1, f2) - below


def _trapezoid(x: np.ndarray, y: np.ndarray, f1: np.ndarray, f2: np.ndarray) -> np.ndarray:
    """The integrals under the line from (x[0], y[0]) to (x[1], y[1]), in radians."""
    from scipy.special import spherical_jn

    middle, half, height, rise = x.mean(), (x[1] - x[0]) / 2, y.mean(), (y[1] - y[0]) / 2
    k = f1[:, None]
    # cos(k x) sin(f2 y(x)) is half the sum of two sines whose phases are linear in x.
    sines = sum(
        np.sin(f2 * height + sign * k * middle) * np.sinc((f2 * rise + sign * k * half) / np.pi)
        for sign in (1, -1)
    )
    # Where f2 is 0, the inner integral is y(x) itself.
    flat = height * np.cos(k * middle) * spherical_jn(0, k * half)
    flat -= rise * np.sin(k * middle) * spherical_jn(1, k * half)
    return half * np.where(f2 == 0, 2 * flat, sines / np.where(f2 == 0, 1, f2))


@dataclass(frozen=True)
class Outside(Region):
    region: Region

    def contains(self, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        return ~self.region.contains(w1, w2)

    def table(self, f1: np.ndarray, f2: np.ndarray) -> np.ndarray | None:
        inner = self.region.table(f1, f2)
        return None if inner is None else PLANE.table(f1, f2) - inner


@dataclass(frozen=True)
class Combination(Region):
    """The points in any of the parts, or in all of them."""

    parts: tuple[Region, ...]
    is_union: bool

    def contains(self, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        join = np.logical_or if self.is_union else np.logical_and
        return join.reduce([part.contains(w1, w2) for part in self.parts])


@dataclass(frozen=True)
class Predicate(Region):
    test: Test

    def contains(self, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        return self.test(w1, w2)


@dataclass(frozen=True, eq=False)
class Mask(Region):
    """The points whose nearest sample is true, in a grid that runs from 0 to 1 on both axes."""

    grid: np.ndarray

    def contains(self, w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        rows, columns = self.grid.shape
        return self.grid[
            np.rint(w1 * (rows - 1)).astype(int), np.rint(w2 * (columns - 1)).astype(int)
        ]

    def slices(self, size: tuple[int, int]) -> Slices:
        rows, columns = (np.clip((np.arange(n + 1) - 0.5) / (n - 1), 0, 1) for n in self.grid.shape)
        row, place = np.nonzero(np.diff(np.pad(self.grid, ((0, 0), (1, 1)))))
        row, heights = row[::2], np.diff(rows)
        nodes, weights = gauss(int(2 * size[0] * heights.max()) + 6)
        check_count(len(row) * len(nodes))
        return Slices(
            (rows[row, None] + np.outer(heights[row], nodes)).ravel(),
            np.outer(heights[row], weights).ravel(),
            np.repeat(columns[place[::2]], len(nodes)),
            np.repeat(columns[place[1::2]], len(nodes)),
        )
