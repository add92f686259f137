"""From a calibration's uncertainties to the covariance of a filter's taps."""

import numpy as np
from numpy.typing import ArrayLike

from unsmear.errors import bad_setting

#: The limit on the values of a covariance's factor, which a design file holds.
MAX_VALUES = 2**19


def uncertainties_of(uncertainty: ArrayLike | None, count: int) -> np.ndarray | None:
    """Rows of u(magnitude) and u(phase). One column is the magnitude's."""
    if uncertainty is None:
        return None
    try:
        given = np.asarray(uncertainty).astype(float, casting="same_kind").reshape(count, -1)
    except (TypeError, ValueError):
        given = np.full((count, 1), np.nan)
    if given.shape[1] > 2 or not (np.isfinite(given) & (given >= 0)).all():
        raise bad_setting(
            "uncertainty",
            f"needs {count:,} rows of 0 or more; give the magnitude's, and any of the phase",
        )
    return np.pad(given, ((0, 0), (0, 2 - given.shape[1]))) if given.any() else None


def compressed(deviations: np.ndarray) -> np.ndarray:
    """Fewer columns with the same D D^T: its principal components, as many as can be kept."""
    vectors, sizes, _ = np.linalg.svd(deviations, full_matrices=False)
    count = max(1, min(np.count_nonzero(sizes > 1e-5 * sizes[0]), MAX_VALUES // len(vectors)))
    return (vectors * sizes)[:, :count]
