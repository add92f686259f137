"""Every way to invert one channel, side by side."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from unsmear.design import progress
from unsmear.design.arguments import Argument, checked
from unsmear.design.one_dimensional.least_squares import SPIKE
from unsmear.design.one_dimensional.simple_inverses import (
    Channel,
    IirDesign,
    iir_inverse,
    one_response,
    series,
)
from unsmear.design.one_dimensional.zeros import ZeroCount, census, trimmed
from unsmear.design.result import Design, FirDesign
from unsmear.design.solvers.deconvolution import MAX_LENGTH, Deconvolution, best_delay, miss
from unsmear.errors import InputError

BEST = "least squares, best delay"
ONE_SIDED, TWO_SIDED, EXACT = "one-sided series", "two-sided series", "exact IIR"
_COLUMNS = ("delay", "error", "error_db", "peak_gain_db", "cost")


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison(Design):
    """`error` and `delay` are those of the least-squares inverse at its best delay."""

    #: By name. None for a series that overflows, or an IIR with too many poles to find.
    designs: dict[str, Design | None]
    #: The least-squares error at delays 0, 1, ...
    error_by_delay: np.ndarray
    #: How many of the channel's zeros are inside the unit circle, on it and outside.
    census: ZeroCount
    #: Leading zero taps, which `census` and `minimum_phase` leave aside.
    pure_delay: int

    @property
    def minimum_phase(self) -> bool:
        return self.census.is_minimum_phase

    def settings(self) -> dict[str, Any]:
        best = self.designs[BEST]
        assert best is not None
        return best.settings()

    def figures(self) -> dict[str, Any]:
        return {
            **super().figures(),
            "minimum_phase": self.minimum_phase,
            **{f"zeros_{place}": count for place, count in self.census._asdict().items()},
            "rows": [self._row(name, design) for name, design in self.designs.items()],
        }

    def _row(self, name: str, design: Design | None) -> dict[str, Any]:
        figures = design.figures() if design else {}
        note = ""
        if name == EXACT:
            note = "stable" if self.minimum_phase else "unstable"
            if not self.minimum_phase:
                # Its error of zero holds only on paper, and would read as the best in the table.
                figures = {key: figures.get(key) for key in ("delay", "cost")}
        elif name == ONE_SIDED and not self.minimum_phase:
            note = "grows" if self.census.outside else "never decays"
        if name == ONE_SIDED and design is None:
            note = "overflows"
        return {"method": name, **{key: figures.get(key) for key in _COLUMNS}, "note": note}


@checked
def compare(
    channel: Channel,
    length: Annotated[int, Argument("how many taps each FIR has", 1, MAX_LENGTH, "duration")],
) -> Comparison:
    """Least squares at three delays, both series and the exact IIR; each FIR has `length` taps.

    >>> compare([-0.5, 1], 2).minimum_phase
    False
    """
    response = one_response(channel)
    core, lead = trimmed(response)
    problem = Deconvolution(response, length, SPIKE)
    with progress.part(0, 6):
        curve = problem.costs()
    best = best_delay(curve, 1)
    delays = {
        BEST: best,
        "least squares, center": (len(curve) - 1) // 2,
        "least squares, no delay": 0,
    }
    fits = {}
    for step, (name, delay) in enumerate(delays.items(), 1):
        with progress.part(step, 6):
            taps = problem.taps(delay)
        fits[name] = FirDesign(taps=taps, delay=delay, error=miss(response, taps, SPIKE, delay))
    error = fits[BEST].error
    designs: dict[str, Design | None] = {**fits, ONE_SIDED: None, TWO_SIDED: None, EXACT: None}
    with progress.part(4, 6), suppress(InputError):
        designs[ONE_SIDED] = series(response, length, two_sided=False)
    with progress.part(5, 6), suppress(InputError):
        designs[TWO_SIDED] = series(response, length, two_sided=True)
    with suppress(InputError):
        designs[EXACT] = iir_inverse(response)
    exact = designs[EXACT]
    return Comparison(
        error=error,
        delay=best,
        designs=designs,
        error_by_delay=curve,
        census=exact.census if isinstance(exact, IirDesign) else census(core),
        pure_delay=lead,
    )
