"""2-D linear-phase FIR filters with quadrantal symmetry, by least squares."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from unsmear.design.arguments import Argument, checked
from unsmear.design.progress import report
from unsmear.design.result import Design, to_db
from unsmear.design.two_dimensional.bands import Band, Basis
from unsmear.design.two_dimensional.regions import PLANE, Outside, Region
from unsmear.design.two_dimensional.specification import desired_of, edges_of, region_of, size_of
from unsmear.errors import bad_setting, shown, suggest

#: One number for both axes, or one for each.
Pair = float | tuple[float, ...] | list[int] | list[float]

METHODS = ("least_squares", "eigen")
LEAST_WEIGHT, MOST_WEIGHT = 1e-9, 1e9

SIZE = "taps along time (w1) and across channels (w2); one number or two"
Alpha = Annotated[float, Argument("weight of the passband's error", LEAST_WEIGHT, MOST_WEIGHT)]
Beta = Annotated[float, Argument("weight of the stopband's error", LEAST_WEIGHT, MOST_WEIGHT)]
Method = Annotated[
    Literal["least_squares", "eigen"], Argument("least_squares, or eigen for the eigenfilter")
]
Reference = Annotated[
    Pair | None,
    Argument(
        "where the eigenfilter is exact; by default the origin, or the passband's middle",
        kind="edges",
    ),
]


@dataclass(frozen=True, kw_only=True, eq=False)
class Fir2dDesign(Design):
    #: The whole kernel. Axis 0 is w1 (time, rows); axis 1 is w2 (channels).
    taps: np.ndarray
    peak_gain: float
    #: The largest |D - M| in the passband.
    passband_ripple: float
    #: The largest |M| in the stopband; None if there is no stopband.
    stopband_gain: float | None
    #: The weight that the integral of M^2 over the whole plane was given.
    regularize: float
    passband: Region
    stopband: Region | None

    def settings(self) -> dict[str, Any]:
        return {"taps": self.taps}

    def figures(self) -> dict[str, Any]:
        rows, columns = self.taps.shape
        separable = int(np.linalg.matrix_rank(self.taps)) * (rows + columns)
        figures = {
            **super().figures(),
            "peak_gain_db": to_db(self.peak_gain**2),
            "size": [rows, columns],
            "cost": min(rows * columns, separable),
            "passband_ripple": self.passband_ripple,
        }
        if self.stopband_gain is not None:
            figures["stopband_gain_db"] = to_db(self.stopband_gain**2)
        return {**figures, "regularize": self.regularize}


@checked
def fir2d(
    size: Annotated[Pair, Argument(SIZE, kind="counts", usual=23)],
    passband: Annotated[
        Any, Argument("the region to pass; by default, all outside the stopband", kind="region")
    ] = None,
    stopband: Annotated[Any, Argument("the region to stop", kind="region")] = None,
    desired: Annotated[
        Any, Argument("the gain in the passband: a number, or a grid", kind="gains")
    ] = 1.0,
    *,
    alpha: Alpha = 1.0,
    beta: Beta = 1.0,
    method: Method = "least_squares",
    reference: Reference = None,
    regularize: Annotated[
        float | None,
        Argument(
            "weight of the energy over the whole plane; by default only what a sound filter needs",
            0,
            MOST_WEIGHT,
        ),
    ] = None,
) -> Fir2dDesign:
    """The kernel whose amplitude M minimises `E = alpha int_P (D - M)^2 + beta int_S M^2`.

    The integrals are in radians, within [0, pi]^2. Every argument's frequencies are in units of pi.

    `passband` (P) and `stopband` (S) are each a function of the arrays (w1, w2) that is true
    inside, a grid of 0 and 1, or a description: `{"rectangle": edges}`, `{"disc": radii}`,
    `{"fan": [slope, offset]}`, `{"outside": region}`, `{"any": regions}`, `{"all": regions}`.
    P defaults to everything outside S. `desired` (D) is a number, a function or a grid.

    `method="eigen"` gives the eigenfilter, which is exact at the frequency `reference`.
    `regularize` weighs the integral of M^2 over the whole plane, which `.error` leaves out. By
    default it is 0, or just enough to hold the gain between the bands within 4 times the largest D.

        fir2d(21, {"disc": 0.3}, {"outside": {"disc": 0.5}}).taps
    """
    basis = Basis(size_of(size))
    stop = None if stopband is None else region_of("stopband", stopband)
    if passband is None:
        if stop is None and isinstance(desired, int | float):
            raise bad_setting(
                "passband", "there is nothing to design; give the bands, or a desired response"
            )
        passband = PLANE if stop is None else Outside(stop)
    return fit(
        basis,
        region_of("passband", passband),
        stop,
        desired,
        alpha=alpha,
        beta=beta,
        method=method,
        reference=reference,
        regularize=regularize,
    )


def fit(
    basis: Basis,
    passband: Region,
    stopband: Region | None,
    desired: Any = 1.0,
    free: np.ndarray | None = None,
    *,
    alpha: float,
    beta: float,
    method: str,
    reference: Pair | None,
    regularize: float | None = None,
) -> Fir2dDesign:
    """`fir2d`, in which only the coefficients marked `free` may differ from zero."""
    _check_method(method, reference, regularize)
    passing = Band("passband", passband, desired_of(desired), basis)
    stopping = None if stopband is None else Band("stopband", stopband, 0.0, basis)
    if stopping and (point := passing.reaches_into(stopping) or stopping.reaches_into(passing)):
        raise bad_setting(
            "stopband",
            f"overlaps the passband, as at ({point[0]:.4g}, {point[1]:.4g}); move them apart",
        )
    largest = np.abs(passing.wanted(*passing.samples()[:2])).max()
    if largest < 1e-30:
        raise bad_setting("desired", "is zero all over the passband; give a gain such as 1")
    point = _reference_of(reference, passing) if method == "eigen" else None
    report(0.1)

    from unsmear.design.two_dimensional import normal_equations

    kept = np.flatnonzero(np.ones(basis.shape) if free is None else free)

    def spread(solution: np.ndarray) -> np.ndarray:
        a = np.zeros(basis.shape)
        a.flat[kept] = solution
        return a

    def is_sound(solution: np.ndarray) -> bool:
        peak = np.abs(basis.on_grid(spread(solution))).max()
        return bool(peak <= normal_equations.MOST_OVERSHOOT * largest)

    terms = passing.terms()
    matrix = basis.products(
        alpha * terms.table + (beta * stopping.terms().table if stopping else 0)
    )
    if free is not None:
        matrix = matrix[np.ix_(kept, kept)]
    target = alpha * terms.target.ravel()[kept]
    if point is None:
        weight = max(alpha, beta if stopping else 0)
        solution, ridge = normal_equations.least_squares(
            matrix, target, basis.energies().ravel()[kept], weight, regularize, is_sound
        )
    else:
        # With D replaced by D M(ref) / D(ref), E is a quadratic form with no linear term.
        ratio = basis.at(*point).ravel()[kept] / passing.wanted(*np.array(point)[:, None])[0]
        matrix += np.outer(ratio, alpha * terms.energy * ratio - target)
        matrix -= np.outer(target, ratio)
        solution, ridge = normal_equations.eigenfilter(matrix, ratio, is_sound), 0.0
    report(0.8)

    a = spread(solution)
    design = Fir2dDesign(
        taps=basis.taps(a),
        error=alpha * passing.error(a) + (beta * stopping.error(a) if stopping else 0),
        delay=(basis.size[0] - 1) / 2,
        peak_gain=float(np.abs(basis.on_grid(a)).max()),
        passband_ripple=passing.worst(a),
        stopband_gain=stopping.worst(a) if stopping else None,
        regularize=ridge,
        passband=passband,
        stopband=stopband,
    )
    report(1)
    return design


def _check_method(method: object, reference: object, regularize: object) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise bad_setting("method", f"unknown method {shown(method)}; {suggest(method, METHODS)}")
    if method != "eigen" and reference is not None:
        raise bad_setting("reference", "is for the eigenfilter; remove it, or use method eigen")
    if method == "eigen" and regularize is not None:
        raise bad_setting("regularize", "is not for the eigenfilter; remove it, or the method")


def _reference_of(given: Pair | None, band: Band) -> tuple[float, float]:
    """The given reference; else the origin if the passband surrounds it, or else its middle."""
    w1, w2, areas = band.samples()
    wanted = np.abs(band.wanted(w1, w2))
    if given is not None:
        point = edges_of("reference", given, least=0)
        place = np.array(point)[:, None]
        if not band.region.contains(*place)[0]:
            raise bad_setting("reference", f"{point} is not in the passband; choose a point in it")
        if min(abs(band.wanted(*place)[0]) / wanted.max(), abs(band.basis.at(*point)).max()) < 1e-9:
            raise bad_setting(
                "reference",
                f"the gain at {point} is zero, as desired or because a size is even; "
                "choose another point",
            )
        return point
    corner = np.array([[0, 1e-9, 0], [0, 0, 1e-9]])
    if band.region.contains(*corner).all() and abs(band.wanted(*corner)[0]) >= wanted.max() / 2:
        return 0.0, 0.0
    centre = np.average([w1, w2], axis=1, weights=areas * wanted)
    distances = np.hypot(w1 - centre[0], w2 - centre[1])
    nearest = np.where(wanted >= wanted.max() / 2, distances, np.inf).argmin()
    return float(w1[nearest]), float(w2[nearest])
