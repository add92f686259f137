"""The FIR inverse of a measured frequency response, in the response's own units."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from unsmear.design.arguments import Argument, checked, real_number, whole_number
from unsmear.design.one_dimensional.response_table import table_of
from unsmear.design.progress import part
from unsmear.design.result import FirDesign
from unsmear.design.rooms import target_curve
from unsmear.design.rooms.correction import limited_gain
from unsmear.design.rooms.spectra import Grid, faded_phase
from unsmear.design.solvers.toeplitz import Toeplitz
from unsmear.errors import bad_setting

MAX_LENGTH = 2**18
# Where nothing was measured, an error counts only enough to keep the gain from running away.
_UNMEASURED_WEIGHT = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class ResponseDesign(FirDesign):
    """`error` is the mean of |response * filter - a pure delay|^2 over `band`."""

    #: The part of the band asked for that the table covers, in Hz.
    band: tuple[float, float]
    #: The response's mean gain there, from which `max_boost_db` counts.
    level_db: float
    #: The table had no phase, so the least that its magnitude allows was taken.
    minimum_phase: bool

    def figures(self) -> dict[str, Any]:
        own = {"level_db": self.level_db, "minimum_phase": self.minimum_phase}
        return {**super().figures(), "band": list(self.band), **own}


@checked
def response(
    frequencies: ArrayLike,
    response: ArrayLike,
    length: Annotated[int, Argument("how many taps", 1, MAX_LENGTH, "duration", 256)],
    rate: float,
    *,
    phase: ArrayLike | None = None,
    regularize: Annotated[
        float, Argument("the square of the magnitude below which the filter gives up", 0)
    ] = 0.0,
    band: target_curve.Band = None,
    max_boost_db: Annotated[
        float | None,
        Argument(
            "the most gain, over that which undoes the table's mean level",
            0,
            target_curve.MAX_BOOST_DB,
        ),
    ] = None,
    delay: Annotated[
        int | None, Argument("of the corrected signal; left out, the best", kind="lag")
    ] = None,
) -> ResponseDesign:
    """The taps W that minimise the mean of |H W - exp(-jw delay)|^2 + regularize |W|^2.

    H is `response` at `frequencies` (Hz, any spacing): complex, or a linear magnitude with `phase`
    in radians, wrapped or not, and negative for a lag. A magnitude alone is given minimum phase.
    H is not normalised, so the inverse of a response in V/Pa turns volts into pascals.

    Outside `band` (Hz) the filter fades to a plain gain, the inverse of H's mean level, and its
    gain is nowhere more than `max_boost_db` above that. `delay=None` finds the best delay.
    """
    rate = real_number("rate", rate, 1e-15)
    real_number("regularize", regularize, 0, 1e100)
    limit = target_curve.boost_limit(max_boost_db)
    table = table_of(frequencies, response, phase, rate)
    edges, lag = target_curve.band_of(band, rate, False), table.lag()
    if abs(lag) > MAX_LENGTH:
        raise bad_setting(
            "phase", f"implies a delay of {lag:,} samples, past {MAX_LENGTH:,}; check the units"
        )
    latest = max(lag, 0) + 2 * length
    if delay is not None:
        delay = whole_number("delay", delay, 0, latest)
    grid = Grid(max(2**15, 8 * length, 4 * abs(lag), 2 * len(table.gain)), False)
    covered = _covered(table.span, edges, grid, rate)

    channel = table.on(grid, lag)
    level = target_curve.mean_level(
        grid, abs(channel) ** 2, target_curve.band_weights(grid, covered)
    )
    ideal, weight = _aim(grid, channel / level, regularize / level**2, edges, limit)
    weight[~_within(grid, table.span)] *= _UNMEASURED_WEIGHT
    matrix, cross = Toeplitz(grid.signal(weight)[:length]), grid.signal(weight * ideal)
    with part(0, 2):
        if delay is None:
            energy = grid.signal(weight * abs(ideal) ** 2)[0]
            leads = range(max(-lag, -length), latest - lag + 1)
            delay = lag + _best_lead(matrix, cross, energy, length, leads)
        taps = matrix.solve(np.roll(cross, delay - lag)[:length])
    with part(1, 2):
        taps = (limited_gain(grid, taps, limit) if limit and taps.any() else taps) / level

    missed = channel * grid.spectrum(taps) - grid.delay(delay - lag)
    return ResponseDesign(
        taps=taps,
        error=float(np.mean(abs(missed[_within(grid, covered)]) ** 2)),
        delay=delay,
        band=(covered[0] * rate, covered[1] * rate),
        level_db=20 * float(np.log10(level)),
        minimum_phase=table.phase is None,
    )


def _within(grid: Grid, edges: tuple[float, float]) -> np.ndarray:
    return (grid.frequencies >= edges[0]) & (grid.frequencies <= edges[1])


def _covered(
    span: tuple[float, float], edges: tuple[float, float] | None, grid: Grid, rate: float
) -> tuple[float, float]:
    low, high = edges or span
    covered = max(low, span[0]), min(high, span[1])
    if _within(grid, covered).sum() >= 4:
        return covered
    extent = f"the table runs from {span[0] * rate:g} to {span[1] * rate:g} Hz"
    if edges:
        raise bad_setting("band", f"{extent}; give a band that takes in more of that")
    raise bad_setting(
        "rate",
        f"{extent}, too little of {rate:g} Hz to resolve; check both units, or raise length",
    )


def _aim(
    grid: Grid,
    channel: np.ndarray,
    regularize: float,
    edges: tuple[float, float] | None,
    limit: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The cost, as the mean of weight |W - ideal|^2. The channel's mean level is 1."""
    weight = abs(channel) ** 2 + regularize
    gain, share = abs(channel) / weight, target_curve.band_share(grid, edges)
    if limit:
        # Keeps the fit careful where it is closest to the limit.
        gain, weight = np.minimum(gain, limit), np.maximum(weight, limit**-2)
    phase = faded_phase(np.angle(channel), share) if edges else np.angle(channel)
    if edges and np.cos(np.angle(channel)) @ target_curve.band_weights(grid, edges) < 0:
        phase = np.pi + faded_phase(np.angle(-channel), share)  # the sensor inverts
    return gain**share * np.exp(-1j * phase), weight**share


def _best_lead(
    matrix: Toeplitz, cross: np.ndarray, energy: float, length: int, leads: range
) -> int:
    """The least delay, beyond the channel's own, whose error is about as low as any."""
    lags = np.arange(leads.start - length + 1, leads.stop)
    explained = matrix.sliding_forms(cross.take(-lags, mode="wrap"))[length - 1 : len(lags)]
    errors = (energy - explained).clip(0)
    return leads[int(np.argmax(errors <= 1.002 * errors.min() + 1e-10 * energy))]
