"""A measured frequency response, checked and carried from its own grid onto a fine one."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from unsmear.design.arguments import signal_of
from unsmear.design.rooms.spectra import Grid
from unsmear.errors import bad_setting

MAX_ROWS = 2**18
_ROWS_FOR_SCATTER = 64


@dataclass(frozen=True, eq=False)
class Table:
    #: Rising, in cycles a sample.
    frequencies: np.ndarray
    gain: np.ndarray
    #: Unwrapped, in radians; None if it was not measured.
    phase: np.ndarray | None

    @property
    def span(self) -> tuple[float, float]:
        return float(self.frequencies[0]), min(float(self.frequencies[-1]), 0.5)

    def lag(self) -> int:
        """The bulk delay in samples: the group delay, averaged with the power as its weight."""
        if self.phase is None:
            return 0
        power = (self.gain / self.gain.max()) ** 2
        weights = np.minimum(power[1:], power[:-1]) * (self.frequencies[:-1] < 0.5) + 1e-30
        turns = -weights @ np.diff(self.phase) / (2 * np.pi)
        return round(turns / (weights @ np.diff(self.frequencies)))

    def variance(self, spread: np.ndarray | None, lag: int) -> float:
        """The mean square error of the rows: from their uncertainties, or else their scatter."""
        used = self.frequencies <= 0.5
        if spread is not None:
            return float(np.mean((spread[:, 0] ** 2 + (self.gain * spread[:, 1]) ** 2)[used]))
        if used.sum() < _ROWS_FOR_SCATTER:
            return 0.0
        turn = 0 if self.phase is None else self.phase + 2 * np.pi * lag * self.frequencies
        # A sixth difference leaves nothing of a smooth curve, and 924 times the noise's power.
        rough = np.diff((self.gain * np.exp(1j * turn))[used], 6)
        scatter = float(np.median(abs(rough) ** 2) / 924 / np.log(2))
        return scatter if scatter > 1e-12 * self.gain.max() ** 2 else 0.0

    def drawn(self, spread: np.ndarray, random: np.random.Generator) -> "Table":
        errors = spread * random.standard_normal(spread.shape)
        phase = None if self.phase is None else self.phase + errors[:, 1]
        return Table(self.frequencies, abs(self.gain + errors[:, 0]), phase)

    def on(self, grid: Grid, lag: int) -> np.ndarray:
        """The response less a delay of `lag`. Past the table's ends its gain stays level."""
        known, at = self.frequencies, grid.frequencies
        within = at.clip(known[0], known[-1])
        # Slopes are straight in dB against octaves; arcsinh is such a scale with a place for 0 Hz.
        unit = known[known > 0][0]
        level = np.log(np.maximum(self.gain, 1e-9 * self.gain.max()))
        curve = scipy.interpolate.PchipInterpolator(np.arcsinh(known / unit), level)
        gain = np.exp(curve(np.arcsinh(within / unit)))
        if self.phase is None:
            return grid.minimum_phase(gain)
        phase = scipy.interpolate.PchipInterpolator(known, self.phase + 2 * np.pi * lag * known)(
            within
        )
        # A real filter's phase is a multiple of pi at both ends, and a jump there would ring.
        for end, edge, outside in ((0, known[0], at < known[0]), (-1, known[-1], at > known[-1])):
            missing = np.pi * np.round(phase[end] / np.pi) - phase[end]
            phase[outside] += missing * (at[outside] - edge) / (at[end] - edge)
        return gain * np.exp(1j * phase)


def table_of(
    frequencies: ArrayLike, response: ArrayLike, phase: ArrayLike | None, rate: float
) -> Table:
    hertz = signal_of("frequencies", frequencies, MAX_ROWS)
    values = signal_of("response", response, MAX_ROWS)
    if hertz.dtype.kind == "c" or hertz.min() < 0:
        raise bad_setting("frequencies", "has a negative or complex entry; give 0 Hz and up")
    if len(values) != len(hertz) or len(hertz) < 2:
        raise bad_setting(
            "response",
            f"has {len(values):,} value(s) for {len(hertz):,} frequencies; "
            "give one for each, and at least two",
        )
    if not 1e-30 < abs(values).max() < 1e30:
        raise bad_setting("response", "peaks outside 1e-30 to 1e30; give it in other units")
    angles: np.ndarray | None
    if values.dtype.kind == "c":
        if phase is not None:
            raise bad_setting("phase", "is already in the complex response; leave it out")
        angles = np.angle(values)
    elif values.min() < 0:
        raise bad_setting("response", "has a negative magnitude; for dB give 10 ** (dB / 20)")
    else:
        angles = None if phase is None else _angles(phase, len(hertz))
    order = np.argsort(hertz)
    hertz = hertz[order]
    if (repeated := np.diff(hertz) <= 1e-12 * hertz[1:]).any():
        raise bad_setting(
            "frequencies", f"{hertz[repeated.argmax()]:g} Hz is listed twice; keep one of the rows"
        )
    if hertz[0] >= rate / 2:
        raise bad_setting(
            "rate", f"the table starts at {hertz[0]:g} Hz, past half of {rate:g}; check both units"
        )
    unwrapped = None if angles is None else _unwrapped(hertz, angles[order])
    return Table(hertz / rate, abs(values)[order], unwrapped)


def _angles(phase: ArrayLike, count: int) -> np.ndarray:
    try:
        angles = np.asarray(phase).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        angles = np.empty(0)
    if angles.shape != (count,) or not np.isfinite(angles).all():
        raise bad_setting("phase", f"needs {count:,} finite angles; give one for each frequency")
    return angles


def _unwrapped(hertz: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """On a grid that widens, a delay turns the phase by more than pi between the last rows."""
    if np.ptp(phase) > 2.01 * np.pi:
        return phase
    plain, steps = np.unwrap(phase), np.diff(hertz)
    if steps.max() < 1.5 * steps.min():
        return plain
    followed = plain.copy()
    behind = (np.searchsorted(hertz, hertz[:-1] - 3 * steps, "right") - 1).clip(0)
    for row in range(1, len(steps)):
        slope = (followed[row] - followed[behind[row]]) / (hertz[row] - hertz[behind[row]])
        expected = followed[row] + slope * steps[row]
        followed[row + 1] += 2 * np.pi * round((expected - followed[row + 1]) / (2 * np.pi))

    def bends(angles: np.ndarray) -> float:
        return float(abs(np.diff(np.diff(angles) / steps)) @ steps[1:])

    return followed if bends(followed) < bends(plain) / 2 else plain
