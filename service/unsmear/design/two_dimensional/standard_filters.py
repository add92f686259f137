"""The usual 2-D filters. Each is `fir2d` with its bands filled in, and has the same keywords.

Edges are in units of pi. A size or an edge is one number, or a pair for (w1, w2).
"""

from typing import Annotated, Literal

import numpy as np

from unsmear.design.arguments import Argument, checked, real_number, whole_number
from unsmear.design.two_dimensional.bands import Basis, Origin
from unsmear.design.two_dimensional.linear_phase import (
    SIZE,
    Alpha,
    Beta,
    Fir2dDesign,
    Method,
    Pair,
    Reference,
    fit,
)
from unsmear.design.two_dimensional.regions import Disc, Fan, Outside, Rectangle, Region
from unsmear.design.two_dimensional.specification import (
    LEAST_EDGE,
    MAX_SIDE,
    MOST_RADIUS,
    edges_of,
    pair_of,
    size_of,
)
from unsmear.errors import bad_setting, shown, suggest

_WAVES = ("slow", "fast")


def _edge(description: str, usual: float | None) -> Argument:
    return Argument(f"{description}, in units of pi; one number or two", kind="edges", usual=usual)


@checked
def lowpass2d(
    size: Annotated[Pair, Argument(SIZE, kind="counts", usual=27)],
    passband: Annotated[Pair, _edge("where the passband ends", 0.4)],
    stopband: Annotated[Pair, _edge("where the stopband starts", 0.6)],
    *,
    alpha: Alpha = 1.0,
    beta: Beta = 1.0,
    method: Method = "least_squares",
    reference: Reference = None,
) -> Fir2dDesign:
    """Pass where w1 and w2 are both within `passband`; stop where either is past `stopband`."""
    bands = _nested(Rectangle, passband, stopband)
    return fit(
        Basis(size_of(size)), *bands, alpha=alpha, beta=beta, method=method, reference=reference
    )


@checked
def circular2d(
    size: Annotated[Pair, Argument(SIZE, kind="counts", usual=27)],
    passband: Annotated[Pair, _edge("the radius at which the passband ends", 0.4)],
    stopband: Annotated[Pair, _edge("the radius at which the stopband starts", 0.6)],
    *,
    alpha: Alpha = 1.0,
    beta: Beta = 1.0,
    method: Method = "least_squares",
    reference: Reference = None,
) -> Fir2dDesign:
    """Pass within the radius `passband`; stop beyond `stopband`. Pairs of radii give ellipses."""
    bands = _nested(Disc, passband, stopband)
    return fit(
        Basis(size_of(size)), *bands, alpha=alpha, beta=beta, method=method, reference=reference
    )


@checked
def fan2d(
    size: Annotated[Pair, Argument(SIZE, kind="counts", usual=23)],
    transition: Annotated[
        float,
        Argument("the gap between the bands along w2, in units of pi", usual=0.16),
    ],
    *,
    slope: Annotated[
        float, Argument("samples that a wave on the passband's edge takes per channel")
    ] = 1.0,
    keep: Annotated[Literal["slow", "fast"], Argument("which waves pass: slow or fast")] = "slow",
    alpha: Alpha = 1.0,
    beta: Beta = 1.0,
    method: Method = "least_squares",
    reference: Reference = None,
) -> Fir2dDesign:
    """Pass `w2 >= slope w1`, and stop `w2 <= slope w1 - transition`.

    A wave that takes s samples from one channel to the next lies on `w2 = s w1`, so that keeps
    the slow waves. `keep="fast"` passes `w2 <= slope w1` and stops `w2 >= slope w1 + transition`.
    """
    slope = real_number("slope", slope, 1e-3, 1e3)
    transition = real_number("transition", transition, LEAST_EDGE)
    if not isinstance(keep, str) or keep not in _WAVES:
        raise bad_setting("keep", f"{shown(keep)} is not a kind of wave; {suggest(keep, _WAVES)}")
    if transition >= (widest := slope if keep == "slow" else 1):
        raise bad_setting("transition", f"{transition:g} leaves no stopband; use under {widest:g}")
    bands: tuple[Region, Region]
    if keep == "slow":
        bands = Fan(slope, 0), Outside(Fan(slope, -transition))
    else:
        bands = Outside(Fan(slope, 0)), Fan(slope, transition)
    return fit(
        Basis(size_of(size)), *bands, alpha=alpha, beta=beta, method=method, reference=reference
    )


@checked
def min_energy2d(
    size: Annotated[Pair, Argument(SIZE, kind="counts", usual=15)],
    radius: Annotated[Pair, _edge("where the stopband starts", 0.3)],
    *,
    alpha: Alpha = 1.0,
    beta: Beta = 1.0,
    method: Method = "least_squares",
    reference: Reference = None,
) -> Fir2dDesign:
    """Minimise `alpha (1 - M(0, 0))^2 + beta int M^2`, with the integral beyond `radius`."""
    # Short of the far corner, so that some stopband is left.
    radii = edges_of("radius", radius, most=1.4)
    bands = Origin(), Outside(Disc(radii))
    return fit(
        Basis(size_of(size)), *bands, alpha=alpha, beta=beta, method=method, reference=reference
    )


@checked
def nyquist2d(
    size: Annotated[Pair, Argument(SIZE, kind="counts", usual=23)],
    factors: Annotated[
        Pair,
        Argument(
            "the spacing of the zeros along each axis; one number or two",
            kind="counts",
            usual=(3, 4),
        ),
    ],
    passband: Annotated[Pair, _edge("where the passband ends", None)],
    stopband: Annotated[Pair, _edge("where the stopband starts", None)],
    *,
    alpha: Alpha = 1.0,
    beta: Beta = 1.0,
    method: Method = "least_squares",
    reference: Reference = None,
) -> Fir2dDesign:
    """`lowpass2d` with `h(factors[0] n1, factors[1] n2) = 0` exactly, except at the centre.

    Interpolating by `factors` with it leaves the given samples as they are, but for one gain.
    """
    basis = Basis(size_of(size))
    if not all(side % 2 for side in basis.size):
        raise bad_setting("size", "a Nyquist filter needs a centre tap; use odd sizes")
    first, second = (whole_number("factors", n, 1, MAX_SIDE) for n in pair_of("factors", factors))
    if first == second == 1:
        raise bad_setting("factors", "1 on both axes leaves only the centre tap; use 2 or more")
    free = np.ones(basis.shape, bool)
    free[::first, ::second] = False
    free[0, 0] = True
    bands = _nested(Rectangle, passband, stopband)
    return fit(basis, *bands, free=free, alpha=alpha, beta=beta, method=method, reference=reference)


def _nested(shape: type[Rectangle | Disc], passband: Pair, stopband: Pair) -> tuple[Region, Region]:
    """The inside of one shape, and the outside of a larger one."""
    most = MOST_RADIUS if shape is Disc else 1.0
    inner = edges_of("passband", passband, most=most)
    outer = edges_of("stopband", stopband, most=most)
    for passed, stopped in zip(inner, outer, strict=True):
        # Two edges at the border leave that axis unfiltered.
        if stopped <= passed and stopped != most:
            raise bad_setting(
                "stopband",
                f"the edge {stopped:g} overlaps the passband, which ends at {passed:g}; "
                "put it above that",
            )
    return shape(inner), Outside(shape(outer))
