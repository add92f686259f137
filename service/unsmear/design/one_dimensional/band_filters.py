"""Linear-phase low-pass, high-pass, band-pass and band-stop filters, by least squares."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from unsmear.design.arguments import Argument, checked, real_number, whole_number
from unsmear.design.result import FirDesign, to_db
from unsmear.design.rooms.target_curve import band_of
from unsmear.design.solvers.toeplitz import solve_hermitian
from unsmear.errors import bad_setting

MAX_LENGTH = 2**17 + 1
# Length x transition, in cycles a sample, for ripple near -70 dB.
_SHARPNESS = 5

Cutoff = Annotated[float, Argument("in Hz: the middle of the transition", 0)]
Edges = Annotated[Any, Argument("LOW HIGH, in Hz: the middles of the transitions", kind="band")]
Length = Annotated[
    int | None, Argument("how many taps; left out, enough", 1, MAX_LENGTH, "duration")
]
Transition = Annotated[
    float | None, Argument("its width in Hz; left out, what suits the length or the edges", 0)
]


@dataclass(frozen=True, kw_only=True, eq=False)
class BandDesign(FirDesign):
    """`error` is the mean square miss of the gain over the passbands and stopbands."""

    #: In Hz.
    transition: float
    #: The worst of each, as a factor.
    passband_ripple: float
    stopband_gain: float

    def figures(self) -> dict[str, Any]:
        return super().figures() | {
            "transition_hz": self.transition,
            "passband_ripple": self.passband_ripple,
            "stopband_gain_db": to_db(self.stopband_gain**2),
        }


@checked
def lowpass(
    cutoff: Cutoff, rate: float, length: Length = None, transition: Transition = None
) -> BandDesign:
    """The symmetric taps that minimise the integral of |H - 1|^2 below `cutoff` and |H|^2 above."""
    return _design([cutoff], True, rate, length, transition)


@checked
def highpass(
    cutoff: Cutoff, rate: float, length: Length = None, transition: Transition = None
) -> BandDesign:
    """The symmetric taps that minimise the integral of |H|^2 below `cutoff` and |H - 1|^2 above."""
    return _design([cutoff], False, rate, length, transition)


@checked
def bandpass(
    band: Edges, rate: float, length: Length = None, transition: Transition = None
) -> BandDesign:
    """The symmetric taps that minimise the integral of |H - 1|^2 in `band` and |H|^2 outside."""
    return _design(_edges(band, rate), False, rate, length, transition)


@checked
def bandstop(
    band: Edges, rate: float, length: Length = None, transition: Transition = None
) -> BandDesign:
    """The symmetric taps that minimise the integral of |H|^2 in `band` and |H - 1|^2 outside."""
    return _design(_edges(band, rate), True, rate, length, transition)


def _edges(band: Any, rate: float) -> list[float]:
    return [edge * rate for edge in band_of(band, rate, False) or (0, 0)]


def _design(
    cutoffs: list[float], passes_dc: bool, rate: float, length: int | None, transition: float | None
) -> BandDesign:
    if rate is None:
        raise bad_setting("rate", "is missing; give the samples a second of the signal")
    cuts = np.array(cutoffs) / real_number("rate", rate, 1e-15)
    # The transitions may not meet one another, 0 Hz or half the rate.
    room = min(2 * cuts[0], 1 - 2 * cuts[-1], *np.diff(cuts))
    if room <= 0:
        key = "cutoff" if len(cuts) == 1 else "band"
        raise bad_setting(key, f"is out of range; keep it between 0 and {rate / 2:g} Hz")
    width = min(_SHARPNESS / length, room / 2) if length else room / (8 if len(cuts) == 1 else 2)
    width = width if transition is None else transition / rate
    if width >= room:
        raise bad_setting("transition", f"is too wide; keep it under {room * rate:g} Hz")
    if length is None:
        length = math.ceil(_SHARPNESS / max(width, 1e-12)) | 1
        if length > MAX_LENGTH:
            raise bad_setting(
                "transition", f"needs over {MAX_LENGTH:,} taps; widen it, or lower the rate first"
            )
    length = whole_number("length", round(length), 1, MAX_LENGTH)
    lows, highs = np.append(0, cuts + width / 2), np.append(cuts - width / 2, 0.5)
    passes = (np.arange(len(lows)) % 2 == 0) == passes_dc
    if passes[-1] and length % 2 == 0:
        raise bad_setting("length", f"an even filter stops half the rate; use {length + 1:,}")

    def integral(chosen: Any, lags: np.ndarray) -> np.ndarray:
        pairs = zip(lows[chosen], highs[chosen], strict=True)
        return 2 * np.sum(
            [b * np.sinc(2 * b * lags) - a * np.sinc(2 * a * lags) for a, b in pairs], 0
        )

    lags, delay = np.arange(length), (length - 1) / 2
    column = integral(slice(None), lags)
    column[0] += 1e-12  # or a long filter's gain could run away in a wide transition
    taps = solve_hermitian(column, integral(passes, lags - delay))
    taps = (taps + taps[::-1]) / 2
    size = max(2**14, 1 << (16 * length).bit_length())
    gain, at = abs(np.fft.rfft(taps, size)), np.fft.rfftfreq(size)
    inside = (at >= lows[:, None]) & (at <= highs[:, None])
    ripple, leak = abs(gain[inside[passes].any(0)] - 1), gain[inside[~passes].any(0)]
    return BandDesign(
        taps=taps,
        error=float(np.mean(np.append(ripple, leak) ** 2)),
        delay=delay,
        transition=width * rate,
        passband_ripple=float(ripple.max(initial=0)),
        stopband_gain=float(leak.max(initial=0)),
    )
