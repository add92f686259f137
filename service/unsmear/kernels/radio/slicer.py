"""Slicer: the nearest point of a constellation, with no search where it is a grid or a ring."""

from typing import Any

import numpy as np

from unsmear.kernels.simd.vectors import Pointer, pointer, routine

#: For a grid: 1 / spacing, spacing, then the greatest and least level on each axis. For a ring:
#: 0, 0, and its first and last points between 0 and 45 degrees. For other points: -1, their count,
#: and no more. Last, where the points' real and imaginary parts are.
Slicer = tuple[float, float, float, float, float, float, Pointer]
NO_SLICER = np.array([1.0, 1.0, 0.0, 0.0, 0.0, 0.0])


def packed_slicer(values: np.ndarray) -> np.ndarray:
    """What `slicer_at` reads."""
    across, up = (np.unique(axis.round(9)) for axis in (values.real, values.imag))
    spacing = 2 * across[-1] / max(len(across) - 1, 1)
    levels = spacing * (np.arange(len(across)) - (len(across) - 1) / 2)
    is_square = len(up) == len(across) and np.allclose(up, across)
    is_even = len(across) * len(up) == len(values) and np.allclose(across, levels)
    if is_even and (is_square or not up.any()):
        right, top = values.real.max(), values.imag.max() if is_square else 0.0
        spacing = 2 * right / (len(across) - 1)
        return np.array([1 / spacing, spacing, right, top, spacing / 2, min(spacing / 2, top)])
    if len(values) == 8 and np.allclose(values**8, 1):
        folded = np.sort(np.abs([values.real, values.imag]), axis=0)
        (b, a), (d, c) = (folded[:, pick(folded[0])] for pick in (np.argmin, np.argmax))
        return np.array([0.0, 0.0, a, b, c, d])
    return np.hstack([-1, len(values), 0, 0, 0, 0, values.astype(complex).view(float)])


@routine
def slicer_at(settings: np.ndarray, first: int) -> Slicer:
    s = pointer(settings, first)
    return s[0], s[1], s[2], s[3], s[4], s[5], pointer(s, 6)


@routine
def narrowed(slicer: Slicer, real: Any) -> Slicer:
    scale, spacing, a, b, c, d, parts = slicer
    return real(scale), real(spacing), real(a), real(b), real(c), real(d), parts


@routine
def nearest(yr: float, yi: float, parts: Pointer, count: int) -> int:
    best, least = 0, np.inf
    for k in range(count):
        across, up = yr - parts[2 * k], yi - parts[2 * k + 1]
        distance = across * across + up * up
        if distance < least:
            best, least = k, distance
    return best


@routine
def decide(yr: float, yi: float, slicer: Slicer) -> tuple[float, float]:
    scale, spacing, a, b, c, d, parts = slicer
    if scale > 0:
        # The next symbol waits for this one's decision, so small grids take the shortest way.
        if a < spacing:
            return np.copysign(a, yr), np.copysign(b, yi)
        if a < 2 * spacing:
            dr, di = (a if abs(yr) > spacing else c), (b if abs(yi) > spacing else d)
            return np.copysign(dr, yr), np.copysign(di, yi)
        dr = np.floor(yr * scale) * spacing + c
        di = np.floor(yi * scale) * spacing + c
        return max(min(dr, a), -a), max(min(di, b), -b)
    if scale < 0:
        k = nearest(yr, yi, parts, int(spacing))
        return type(a)(parts[2 * k]), type(a)(parts[2 * k + 1])
    large, small = max(abs(yr), abs(yi)), min(abs(yr), abs(yi))
    if large * c + small * d > large * a + small * b:
        a, b = c, d
    if abs(yi) > abs(yr):
        a, b = b, a
    return np.copysign(a, yr), np.copysign(b, yi)
