"""Fitting a parametric equalizer's peaks and shelves to a response."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from unsmear.design import progress
from unsmear.design.arguments import Argument, checked, signal_of
from unsmear.design.one_dimensional import biquads
from unsmear.design.result import Design
from unsmear.design.rooms import target_curve as goal
from unsmear.design.rooms.spectra import Grid
from unsmear.errors import bad_setting

MAX_BANDS = 40
_POINTS = 400
_KINDS = ("peaking", "lowshelf", "highshelf")
#: The ranges that equalizers in hardware commonly have: of a peak's Q, a shelf's, and a gain.
_PEAK_Q, _SHELF_Q, _MOST_DB = (0.18, 12.0), (0.4, 1.4), 20.0
# Keeps two bands from cancelling one another with huge gains.
_PENALTY = 0.002


@dataclass(frozen=True, kw_only=True, eq=False)
class ParametricDesign(Design):
    """`error` is the mean square of the miss in dB, with each octave counting the same."""

    #: As the `peq` node takes them.
    filters: list[dict[str, Any]]
    preamp_db: float
    #: Rows of Hz, the gain wanted and the gain got, in dB.
    curves: np.ndarray

    def settings(self) -> dict[str, Any]:
        return {"filters": self.filters, "preamp_db": self.preamp_db}

    def figures(self) -> dict[str, Any]:
        _, wanted, got = self.curves
        return {
            "error": self.error,
            "rms_miss_db": self.error**0.5,
            "worst_miss_db": float(np.abs(got - wanted).max()),
            "preamp_db": self.preamp_db,
            "peak_gain_db": float(got.max()),
            "delay": self.delay,
            "cost": 5 * len(self.filters),
            "rows": self.filters,
        }


@checked
def peq(
    response: Annotated[
        ArrayLike,
        Argument("the filter to match: its taps, or a table of Hz and dB", kind="response"),
    ],
    bands: Annotated[int, Argument("how many peaks and shelves", 1, MAX_BANDS)] = 10,
    *,
    rate: float | None = None,
    band: Annotated[
        Any, Argument("fit from LOW to HIGH, in Hz; left out: 20 to 20,000", kind="band")
    ] = None,
    invert: Annotated[
        bool, Argument("undo the response, such as a room's, and peak at 0 dB")
    ] = False,
    max_boost_db: Annotated[
        float, Argument("with invert: the most gain, over the mean level", 0, _MOST_DB)
    ] = 6,
    smoothing: Annotated[
        float | None, Argument("in octaves; left out: 1/6 with invert, else none", 0, 4, "octaves")
    ] = None,
) -> ParametricDesign:
    """Minimise the sum over frequencies, evenly spaced in octaves, of (gain_db - wanted_db)^2.

    Bands are added one by one where they help most, and all are refitted together by nonlinear
    least squares. Then each is replaced if that helps. Several channels count by their mean power.
    """
    taps = signal_of("response", response, 2**21, dimensions=2)
    taps = taps.reshape(len(taps), -1)
    if rate is None or np.iscomplexobj(taps):
        raise bad_setting("rate", "is missing, or the taps are complex; give real taps and a rate")
    low, high = goal.band_of(
        band or (min(20, rate / 100), min(20000, 0.475 * rate)), rate, False
    ) or (0, 0.5)
    at, grid = (
        np.geomspace(max(low, high / 1e4), min(high, 0.495), _POINTS),
        Grid(max(2**17, 2 * len(taps)), False),
    )
    power = np.mean([abs(grid.spectrum(each)) ** 2 for each in taps.T / np.abs(taps).max()], axis=0)
    if octaves := (1 / 6 if invert and smoothing is None else smoothing):
        power = grid.smooth(power, octaves)
    wanted = np.interp(at, grid.frequencies, 10 * np.log10(np.maximum(power, 1e-8 * power.max())))
    wanted += 20 * np.log10(np.abs(taps).max())
    if invert:
        wanted = np.minimum(wanted.mean() - wanted, max_boost_db)
    kinds, values = _Fit(at, wanted).run(bands)
    filters = [
        {
            "type": _KINDS[kind],
            "frequency": round(np.exp(f) * rate, 1) or 0.1,
            "gain_db": round(gain, 2),
            "q": round(np.exp(q), 3),
        }
        for kind, (f, q, gain) in sorted(
            zip(kinds, values.tolist(), strict=True), key=lambda pair: pair[1]
        )
    ]
    sos = [biquads.biquad(f["type"], f["frequency"] / rate, f["q"], f["gain_db"]) for f in filters]
    got = biquads.section_gains_db(np.vstack(sos), at).sum(axis=0)
    level = float((wanted - got).mean())
    preamp = round(-float(got.max()) if invert else level, 2)
    return ParametricDesign(
        filters=[
            {key: v if isinstance(v, str) else float(v) for key, v in f.items()} for f in filters
        ],
        preamp_db=preamp,
        error=float(np.var(wanted - got)),
        delay=0,
        curves=np.array([at * rate, wanted - level + preamp, got + preamp]),
    )


class _Fit:
    """A band's values are the logarithms of its frequency and Q, and its gain in dB."""

    def __init__(self, at: np.ndarray, wanted: np.ndarray) -> None:
        self._at, self._wanted, self._warped = at, wanted - wanted.mean(), np.tan(np.pi * at)
        places = np.log(at[2::5])
        trials = [(0, f, np.log(q)) for f in places for q in (0.3, 0.7, 1.5, 3, 7)]
        trials += [(kind, f, np.log(0.7)) for f in places[::2] for kind in (1, 2)]
        self._trials = np.array(trials)
        shapes = self._gains(self._trials[:, 0], np.c_[self._trials[:, 1:], np.ones(len(trials))])
        self._shapes = shapes - shapes.mean(axis=1, keepdims=True)

    def run(self, bands: int) -> tuple[np.ndarray, np.ndarray]:
        best: Any = np.inf, np.zeros(0, int), np.zeros((0, 3))
        for index in range(bands):
            best = self._with_one_more(*best[1:])
            progress.report(index / (2 * bands))
        for index in range(bands):
            kept = np.arange(bands) != index
            if (tried := self._with_one_more(best[1][kept], best[2][kept]))[0] < best[0]:
                order = np.insert(np.arange(bands - 1), index, bands - 1)
                best = tried[0], tried[1][order], tried[2][order]
            progress.report(0.5 + index / (2 * bands))
        return best[1:]

    def _gains(self, kinds: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of the cookbook's analog prototypes, at the bilinear transform's frequencies."""
        frequency, q, gain_db = values.T[:, :, None]
        w = (self._warped / np.tan(np.pi * np.exp(frequency))) ** 2
        g, damping, kind = 10 ** (gain_db / 40), w * np.exp(-2 * q), kinds[:, None]
        peak = ((1 - w) ** 2 + damping * g**2) / ((1 - w) ** 2 + damping / g**2)
        shelf = ((g - w) ** 2 + damping * g) / ((1 - g * w) ** 2 + damping * g)
        return 10 * np.log10(
            np.where(kind == 0, peak, g**2 * np.where(kind == 1, shelf, 1 / shelf))
        )

    def _miss(self, kinds: np.ndarray, values: np.ndarray) -> np.ndarray:
        miss = self._gains(kinds, values).sum(axis=0) - self._wanted
        return miss - miss.mean()

    def _with_one_more(
        self, kinds: np.ndarray, values: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The best of a new peak and a new shelf, each refitted with the rest."""
        along = -self._shapes @ self._miss(kinds, values)
        gains = along / ((self._shapes**2).sum(axis=1) + 1e-9)
        is_peak = self._trials[:, 0] == 0
        fits = []
        for among in (is_peak, ~is_peak):
            kind, *own = self._trials[at := int(np.argmax(along * gains * among))]
            fits.append(
                self._refitted(np.r_[kinds, int(kind)], np.vstack([values, [*own, gains[at]]]))
            )
        return min(fits, key=lambda fit: fit[0])

    def _refitted(
        self, kinds: np.ndarray, values: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        from scipy.optimize import least_squares

        count, weight = len(kinds), _PENALTY * _POINTS**0.5
        widths = np.log([_SHELF_Q if kind else _PEAK_Q for kind in kinds]).T
        low, high = (
            np.c_[np.full(count, np.log(edge)), width, np.full(count, most)].ravel()
            for edge, width, most in zip(
                self._at[[0, -1]], widths, (-_MOST_DB, _MOST_DB), strict=True
            )
        )

        def residuals(flat: np.ndarray) -> np.ndarray:
            return np.r_[self._miss(kinds, flat.reshape(-1, 3)), weight * flat[2::3]]

        def jacobian(flat: np.ndarray) -> np.ndarray:
            now = self._gains(kinds, own := flat.reshape(-1, 3))
            slopes = np.stack(
                [(self._gains(kinds, own + 1e-6 * step) - now) * 1e6 for step in np.eye(3)], 1
            )
            slopes = slopes.reshape(3 * count, -1).T
            return np.vstack([slopes - slopes.mean(axis=0), weight * np.eye(3 * count)[2::3]])

        start = values.ravel().clip(low + 1e-9, high - 1e-9)
        fit = least_squares(residuals, start, jacobian, (low, high), ftol=1e-3, max_nfev=40)
        return fit.cost, kinds, fit.x.reshape(-1, 3)
