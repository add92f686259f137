"""Two ways from a 2-D design's normal equations to its coefficients."""

from collections.abc import Callable

import numpy as np
import scipy

from unsmear.design.progress import report
from unsmear.errors import bad_setting

#: Whether coefficients make a filter that is fit to run.
Judge = Callable[[np.ndarray], bool]

#: A sound filter's gain is nowhere more than this many times the largest desired gain.
MOST_OVERSHOOT = 4.0
# Shares of the larger weight, tried in turn. The first after 0 is just above rounding.
_RIDGES = (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)
# Past this condition number, rounding decides the gain between the bands.
_MOST_CONDITION = 1e14


def least_squares(
    matrix: np.ndarray,
    target: np.ndarray,
    energies: np.ndarray,
    weight: float,
    regularize: float | None,
    is_sound: Judge,
) -> tuple[np.ndarray, float]:
    """Solve by Cholesky. Also returns the regularisation: if None, the least that is sound."""
    ridges = [weight * share for share in _RIDGES] if regularize is None else [regularize]
    norm = scipy.linalg.norm(matrix, 1)
    for index, ridge in enumerate(ridges):
        report(0.3 + 0.5 * index / len(ridges))
        system = np.array(matrix.T, order="F")
        system[np.diag_indices_from(system)] += ridge * energies
        try:
            factor = scipy.linalg.cho_factor(system, overwrite_a=True, check_finite=False)
        except scipy.linalg.LinAlgError:
            continue
        if ridge == 0 and scipy.linalg.lapack.dpocon(factor[0], norm)[0] * _MOST_CONDITION < 1:
            continue
        solution = scipy.linalg.cho_solve(factor, target, check_finite=False)
        if regularize is not None or is_sound(solution):
            return solution, ridge
    raise bad_setting(
        "regularize",
        "the bands leave too much of the plane free for a kernel of this size, so the system is "
        "ill-conditioned; leave regularize out or raise it, widen the bands, or use a smaller size",
    )


def eigenfilter(matrix: np.ndarray, at_reference: np.ndarray, is_sound: Judge) -> np.ndarray:
    """The eigenvector of the smallest eigenvalue, scaled so that `at_reference . a` is 1."""
    vector = scipy.linalg.eigh(matrix.T, subset_by_index=(0, 0), overwrite_a=True)[1][:, 0]
    gain = at_reference @ vector
    if gain == 0 or not is_sound(vector / gain):
        raise bad_setting(
            "method",
            "the eigenfilter is ill-conditioned here: most of its gain lies away from the "
            "reference; use least_squares, a smaller size, a narrower transition or another "
            "reference",
        )
    return vector / gain
