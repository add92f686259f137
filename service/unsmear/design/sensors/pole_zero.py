"""A sensor as poles and zeros, and the least-squares fit of such a model to a calibration."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.polynomial.polynomial import polyfromroots, polyroots, polyval

from unsmear.design.sensors.response_table import Table

NUDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Model:
    """H(s) = exp(-s lag) B(s / unit) / A(s / unit), with s = j 2 pi f and f in cycles a sample."""

    #: In rising powers.
    b: np.ndarray
    a: np.ndarray
    unit: float
    lag: float = 0.0

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        s = 2j * np.pi * frequencies
        with np.errstate(all="ignore"):
            ratio = polyval(s / self.unit, self.b) / polyval(s / self.unit, self.a)
        return ratio * np.exp(-s * self.lag)

    @property
    def poles(self) -> np.ndarray:
        """In radians a sample."""
        return polyroots(self.a) * self.unit

    @property
    def zeros(self) -> np.ndarray:
        return polyroots(self.b) * self.unit


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    #: The RMS of log(model / table), unweighted.
    miss: float
    #: Models `NUDGE` standard uncertainties away, along each principal axis of the parameters.
    neighbours: list[Model]
    #: The Birge ratio by which those were widened, since the rows scatter more than they claim.
    widened: float = 1.0


def best_fit(table: Table, spread: np.ndarray | None, poles: int, zeros: int | None) -> Fit:
    """The simplest that fits about as well as any.

    With no count of zeros, they are at 0 Hz: none for an accelerometer, two for a geophone.
    """
    forms = [(zeros, 0)] if zeros is not None else [(n, n) for n in range(min(poles, 3) + 1)]
    lags = [False] if table.phase is None else [False, True]
    fits = [_fit(table, spread, poles, *form, lag) for lag in lags for form in forms]
    least = min(fit.miss for fit in fits)
    return next(fit for fit in fits if fit.miss <= 1.3 * least + 1e-9)


def _fit(
    table: Table, spread: np.ndarray | None, poles: int, zeros: int, at_dc: int, has_lag: bool
) -> Fit:
    used = (table.frequencies > 0) & (table.gain > 0)
    at, gain = table.frequencies[used], table.gain[used]
    level, unit = np.exp(np.log(gain).mean()), 2 * np.pi * np.sqrt(at[0] * at[-1])
    measured = gain / level * (1 if table.phase is None else np.exp(1j * table.phase[used]))
    weights = np.ones((len(at), 2))
    if spread is not None:
        relative = spread[used] / np.column_stack([gain, np.ones(len(at))])
        # A phase with no uncertainty of its own is as sure as its magnitude.
        relative[:, 1] = relative[:, 1] if relative[:, 1].any() else relative[:, 0]
        weights = 1 / np.maximum(relative, 1e-3 * relative.max())
    weights[:, 1] *= table.phase is not None
    free = zeros + 1 - at_dc

    def model_of(p: np.ndarray, scale: float = 1.0) -> Model:
        b, a = np.append(np.zeros(at_dc), p[:free]), np.append(1, p[free : free + poles])
        return Model(b * scale, a, unit, p[-1] / unit if has_lag else 0.0)

    def misses(p: np.ndarray) -> np.ndarray:
        miss = np.log(model_of(p).at(at) / measured + 1e-300)
        return np.nan_to_num(np.column_stack([miss.real, miss.imag * (table.phase is not None)]))

    def refined(b: np.ndarray, a: np.ndarray, lag: float) -> scipy.optimize.OptimizeResult:
        start = np.concatenate([b, a[1:], [lag] * has_lag])
        return scipy.optimize.least_squares(
            lambda p: (misses(p) * weights).ravel(), start, x_scale="jac", max_nfev=30
        )

    s, results = 2j * np.pi * at / unit, []
    guess = measured if table.phase is not None else _minimum_phase(table, at) / level
    slope = np.polyfit(s.imag[len(s) // 2 :], np.unwrap(np.angle(guess))[len(s) // 2 :], 1)[0]
    for lag in (0.0, -slope / 2, -slope) if has_lag else (0.0,):
        b, a = _linear_fit(s, guess * np.exp(s * lag) / s**at_dc, free - 1, poles)
        for _ in range(2):  # once more if the fit left a pole in the right half-plane
            b = b if table.phase is not None else _mirrored(b)
            result = refined(b, _mirrored(a), lag)
            b, a, lag = result.x[:free], model_of(result.x).a, result.x[-1] * has_lag
            if _mirrored(a) is a:
                break
        result.x[free : free + poles] = _mirrored(a)[1:]
        result.x[:free] = b if table.phase is not None else abs(b[0]) / b[0] * _mirrored(b)
        results.append(result)
    result = min(results, key=lambda each: np.square(misses(each.x) * weights).sum())
    miss, model = (
        float(np.sqrt(np.square(misses(result.x)).sum(1).mean())),
        model_of(result.x, level),
    )
    if spread is None:
        return Fit(model, miss, [])
    birge = np.sqrt(2 * result.cost / max(np.count_nonzero(weights) - len(result.x), 1))
    widened = float(birge) if birge > 1.5 else 1.0
    _, sizes, axes = np.linalg.svd(result.jac, full_matrices=False)
    steps = [axis * widened / size for size, axis in zip(sizes, axes, strict=True) if size > 0]
    return Fit(model, miss, [model_of(result.x + NUDGE * step, level) for step in steps], widened)


def _linear_fit(
    s: np.ndarray, response: np.ndarray, zeros: int, poles: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sanathanan and Koerner's iteration, on the relative error."""
    above, below = s[:, None] ** np.arange(zeros + 1), s[:, None] ** np.arange(1, poles + 1)
    a = np.ones(1)
    for _ in range(20):
        weight = 1 / abs(polyval(s, a) * response)
        matrix = np.hstack([above, -response[:, None] * below]) * weight[:, None]
        norms = np.linalg.norm(matrix, axis=0)
        stacked, wanted = np.vstack([matrix.real, matrix.imag]) / norms, response * weight
        p = np.linalg.lstsq(stacked, np.append(wanted.real, wanted.imag), rcond=None)[0] / norms
        a = np.append(1, p[zeros + 1 :])
    return p[: zeros + 1], a


def _mirrored(polynomial: np.ndarray) -> np.ndarray:
    """The same magnitude, with every root in the left half-plane."""
    roots = polyroots(polynomial)
    if not (roots.real > 0).any():
        return polynomial
    made = polyfromroots(-abs(roots.real) + 1j * roots.imag).real
    return np.pad(made * polynomial[0] / made[0], (0, len(polynomial) - len(made)))


def _minimum_phase(table: Table, at: np.ndarray) -> np.ndarray:
    """A first guess at the phase, by Bode's relation: a quarter turn for each 6 dB an octave."""
    gain = np.interp(at, table.frequencies, table.gain)
    return gain * np.exp(0.5j * np.pi * np.gradient(np.log(gain), np.log(at)))
