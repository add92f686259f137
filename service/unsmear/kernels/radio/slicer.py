"""Slicer: the nearest point of a constellation, with no search."""

import numpy as np

from unsmear.kernels.simd.vectors import routine

#: For a grid: 1 / spacing, spacing, then the greatest and least level on each axis. For a ring:
#: 0, 0, and its first and last points between 0 and 45 degrees.
Slicer = tuple[float, float, float, float, float, float]
NO_SLICER = (1.0, 1.0, 0.0, 0.0, 0.0, 0.0)


def slicer_of(points: np.ndarray) -> Slicer:
    """For a rectangular grid with even sides, or a ring of up to 8 points."""
    across, up = (len(np.unique(axis.round(9))) for axis in (points.real, points.imag))
    if across * up == len(points):
        right, top = float(points.real.max()), float(points.imag.max()) if up > 1 else 0.0
        spacing = 2 * right / (across - 1)
        return 1 / spacing, spacing, right, top, spacing / 2, min(spacing / 2, top)
    folded = np.sort(np.abs([points.real, points.imag]), axis=0)
    (b, a), (d, c) = (folded[:, pick(folded[0])].tolist() for pick in (np.argmin, np.argmax))
    return 0.0, 0.0, a, b, c, d


@routine
def decide(yr: float, yi: float, slicer: Slicer) -> tuple[float, float]:
    scale, spacing, a, b, c, d = slicer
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
    large, small = max(abs(yr), abs(yi)), min(abs(yr), abs(yi))
    if large * c + small * d > large * a + small * b:
        a, b = c, d
    if abs(yi) > abs(yr):
        a, b = b, a
    return np.copysign(a, yr), np.copysign(b, yi)
