"""Correcting as much phase as a limit on pre-echo allows, by frequency-dependent windowing."""

from collections.abc import Callable

import numpy as np

from unsmear.design.convolution import convolve
from unsmear.design.result import to_db
from unsmear.design.rooms.spectra import Grid, faded_phase
from unsmear.errors import bad_setting

#: What comes less than this before a peak is masked by it, in seconds.
MASKED = 0.005
_MOST_LEAD_SECONDS = 0.15
# Phase is corrected as it is in a window of a few cycles, which holds when the listener moves.
_OCTAVES = 1 / 4
_STEPS = 9


def lead_for(length: int, rate: float | None) -> int:
    if rate is None:
        raise bad_setting("rate", "is missing, and pre-echo is a matter of time; give it in Hz")
    return min(length // 4, round(_MOST_LEAD_SECONDS * rate))


def pre_echo_db(response: np.ndarray, rate: float) -> float:
    """The most that comes too early to be masked, over the peak."""
    size = np.abs(response)
    peak = int(size.argmax())
    return to_db((size[: max(peak - round(MASKED * rate), 0)].max(initial=0) / size[peak]) ** 2)


def with_phase(
    grid: Grid,
    taps: np.ndarray,
    lead: int,
    heard: np.ndarray,
    share: np.ndarray,
    channels: list[np.ndarray],
    rate: float,
    limit_db: float,
    finish: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, float]:
    """Minimum-phase `taps`, `lead` samples late, times an all-pass; and the pre-echo that is left.

    The all-pass undoes the excess phase of `heard` times the taps. The part of it that comes too
    early is low-passed, since bass can ring long and still be faint, and the gain is made flat
    again. The corner is the highest that keeps every one of `channels` within the limit,
    after `finish` has had its say.
    """
    spectrum, at = grid.spectrum(taps), grid.frequencies
    excess = grid.smooth(heard * np.exp(1j * np.angle(spectrum * grid.delay(-lead))), _OCTAVES)
    excess *= np.copysign(1, (share / np.maximum(at, 1e-3)) @ excess.real)  # polarity is no error
    wanted = np.exp(-1j * faded_phase(np.angle(excess), share))
    time = np.fft.fftfreq(grid.size) * grid.size
    fade = np.hanning(2 * max(len(taps) // 8, 1) + 1)[max(len(taps) // 8, 1) + 1 :]

    def since(start: float, stop: float) -> np.ndarray:
        rise = np.sin(np.pi / 2 * ((time - start) / max(stop - start, 1)).clip(0, 1)) ** 2
        return grid.spectrum(grid.signal(wanted) * rise)

    masked = min(0.95 * MASKED * rate, lead)
    late, whole = since(-masked, -0.6 * masked), since(-lead, -0.6 * lead)

    def trial(corner: float) -> tuple[np.ndarray, float]:
        kept = late + (whole - late) / (1 + (at / corner) ** 2)
        all_pass = kept / grid.minimum_phase(np.maximum(abs(kept), 1e-3))
        result = grid.signal(spectrum * all_pass)[: len(taps)]
        result[-len(fade) :] *= fade
        result = finish(result)
        return result, max(pre_echo_db(convolve(each, result), rate) for each in channels)

    best = taps, max(pre_echo_db(convolve(each, taps), rate) for each in channels)
    # A measurement's own early sound cannot be taken away.
    allowed, low, high = max(limit_db, best[1]), np.log(1e-6), np.log(0.5)
    for corner in (np.exp(low), *[None] * _STEPS):
        middle = np.log(corner) if corner else (low + high) / 2
        if (tried := trial(np.exp(middle)))[1] <= allowed:
            best, low = tried, middle
        else:
            high = middle
    return best
