"""Acquisition: timing, carrier and level from a block of signal, blind or by a preamble.

Blocks are matched filter outputs. Times count their samples, and frequencies cycles a symbol.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.fft import fft, next_fast_len

from unsmear.kernels.radio.tracking import (
    LARGEST,
    carrier_line,
    differential_match,
    energy_of,
    interpolate,
    timing_line,
)

#: Noise alone passes a test with a chance of about exp(-this), for each frequency tried.
SURE = 18.0
# Symbols over which the level, and each piece of the timing line, is measured.
_PIECE, _TIMING_PIECE = 64, 16
_MOST_DRIFT, _USUAL_DRIFT = 0.02, 0.005
# Bins by which the carrier's line may move in a block.
_RAMPS = np.array([-20, -15, -10, -5, 5, 10, 15, 20])


class Estimate(NamedTuple):
    #: Of the first symbol; `phase` is the carrier's there.
    time: float
    #: Samples a symbol.
    step: float
    frequency: float
    phase: float
    gain: float
    #: How many symbols later the signal starts.
    onset: int = 0
    #: The power of echoes, over that of the main path.
    echo: float = 0.0


def line_weights(points: np.ndarray, order: int) -> np.ndarray:
    """By amplitude, the mean of exp(-j order arg y).

    The noise assumed is about the most in which these points can be told apart.
    """
    gaps = np.abs(points[:, None] - points)
    noise = max(gaps[gaps > 0].min() ** 2 / 8, 0.015)
    sizes = (np.arange(64) + 0.5) * LARGEST / 64
    turns = np.exp(2j * np.pi * np.arange(128) / 128)
    density = np.zeros((len(sizes), len(turns)))
    for point in points:
        density += np.exp(-_power(np.outer(sizes, turns) - point) / noise)
    return density @ turns.conj() ** order / (density.sum(axis=1) + 1e-300)


def _power(x: np.ndarray) -> np.ndarray:
    return x.real**2 + x.imag**2


def strongest_tone(x: np.ndarray, most: float, padding: int) -> tuple[float, float]:
    """Its frequency in cycles a sample, within ±`most`; and its power over the noise's in a bin."""
    size = next_fast_len(padding * len(x))
    reach = min(math.ceil(most * size), size // 2 - 2)
    spectrum = fft(x, size)
    powers = _power(np.concatenate([spectrum[-reach - 1 :], spectrum[: reach + 2]]))
    at = int(powers[1:-1].argmax()) + 1
    below, top, above = powers[at - 1 : at + 2].tolist()
    shift = (above - below) / (4 * top - 2 * (below + above)) if top > max(below, above) else 0
    return (at - reach - 1 + shift) / size, top / (float(np.vdot(x, x).real) + 1e-300)


def coarse_frequency(x: np.ndarray, step: float, order: int, most: float) -> float | None:
    """From samples that are not yet filtered. None if there is surely no signal."""
    x = (x / (math.sqrt(energy_of(x)) or 1)).astype(np.complex64, copy=False)
    if order == 2:  # the square has a line at twice the carrier
        frequency, strength = strongest_tone(x * x, 2 * most / step, 1)
        return frequency * step / 2 if strength > 0.6 * SURE else None
    if most * order < 0.3:
        return 0.0
    lag = round(step / 2)
    centroid = np.angle(np.vdot(x[:-lag], x[lag:])) * step / (2 * np.pi * lag)
    return float(np.clip(centroid, -most, most))


def _timing(y: np.ndarray, first: float, step: float, count: int) -> tuple[float, float]:
    """The first symbol's time, near `first`, and the step: Oerder and Meyr's square law."""
    drifts, turns, doubts = _drifts(count)
    sums = turns @ timing_line(y, first, step, len(turns[0]), round(_TIMING_PIECE * step))
    best = int(np.argmax(np.abs(sums) - doubts * energy_of(y)))
    return first - np.angle(sums[best]) / (2 * np.pi) * step, step * (1 + drifts[best])


@cache
def _drifts(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The clock's drifts to try, and how each turns the pieces of the timing line."""
    reach = int(_MOST_DRIFT * 8 * count)
    middles = (np.arange(count // _TIMING_PIECE) + 0.5) * _TIMING_PIECE
    drifts = np.arange(-reach, reach + 1) / (8 * count)
    # A drift has to earn its place: a short block hardly shows one, and a bare carrier none.
    doubts = 0.25 / math.sqrt(count) * drifts**2 / (drifts**2 + _USUAL_DRIFT**2)
    return drifts, np.exp(2j * np.pi * np.outer(drifts, middles)), doubts


@cache
def _chirps(count: int) -> np.ndarray:
    return np.exp(-1j * np.pi * np.outer(_RAMPS, (np.arange(count) / count) ** 2)).astype("F")


def blind(
    y: np.ndarray,
    first: float,
    step: float,
    count: int,
    line: tuple[np.ndarray, int],
    most: float,
    spin: float,
) -> Estimate | None:
    """From `count` symbols at about `first`. `line` is the carrier line's weights and order.

    The points turn by `spin` radians from each symbol to the next.
    """
    (weights, order), (time, step) = line, _timing(y, first, step, count)
    symbols = interpolate(y, time, step, count)
    if spin:
        symbols *= np.exp(-1j * spin * np.arange(count))
    levels = np.sqrt(_power(symbols).reshape(-1, _PIECE).mean(axis=1)) + 1e-150
    tone = carrier_line(symbols / levels.repeat(_PIECE), weights, order)
    frequency, strength = strongest_tone(tone, most * order, 4)
    index, ramp = np.arange(count), 0.0
    if 0.5 * SURE < strength < 0.4 * count:  # Doppler may have smeared the line
        trials = tone.astype(np.complex64) * _chirps(count)
        best = int(_power(fft(trials, 2 * count)).max(axis=1).argmax())
        at, size = strongest_tone(trials[best], most * order, 4)
        if size > 1.3 * max(strength, SURE):
            frequency, strength, ramp = at, size, _RAMPS[best] / count**2
    if not strength > SURE:
        return None
    still = tone * np.exp(-2j * np.pi * (frequency + ramp * index / 2) * index)
    rest = np.cumsum(still[::-1])[::-1]
    onset = int(np.argmax(_power(rest) / np.arange(count, 0, -1)))
    # A carrier that drifts is far from its mean phase at the start.
    phase = np.angle(still[onset : onset + count // 4].sum()) / order
    # The loops start at the onset; until then the carrier is taken to be steady.
    frequency, phase = frequency + ramp * onset, phase - np.pi * ramp * onset**2 / order
    level = math.sqrt(_power(symbols[onset : onset + count // 2]).mean())
    return Estimate(time, step, frequency / order, phase, 1 / (level + 1e-150), onset)


def by_preamble(
    y: np.ndarray, span: range, step: float, preamble: np.ndarray, most: float, sure: float
) -> Estimate | None:
    """The first burst that starts in `span`. `y` must go on for two preambles after that."""
    length, reach = len(preamble), round(len(preamble) * step)
    steps = preamble[1:] * preamble[:-1].conj()
    likeness = differential_match(y[span.start :], steps, step, len(span) + reach)
    for at in np.flatnonzero(likeness[: len(span)] > min(3.3 / math.sqrt(length), 0.7)).tolist():
        if likeness[at : at + reach].argmax() or likeness[at] < likeness[max(at - 1, 0)]:
            continue
        trials = []
        for time in span.start + at + np.linspace(-1.25, 1.25, 11):
            heard = interpolate(y, time, step, length)
            frequency, _ = strongest_tone(heard * preamble.conj(), most, 8)
            expected = preamble * np.exp(2j * np.pi * frequency * np.arange(length))
            overlap, energy = np.vdot(expected, heard), np.vdot(expected, expected).real
            share = abs(overlap) ** 2 / (energy * np.vdot(heard, heard).real + 1e-300)
            trials.append((abs(overlap), share, time, frequency))
        _, share, time, frequency = max(trials)
        if share > min(-math.expm1(-sure / (length - 1)), 0.9):
            heard = interpolate(y, time, step, length)
            frequency, gain, echo = _with_echoes(heard, preamble, frequency)
            return Estimate(time, step, frequency, np.angle(gain), 1 / abs(gain), echo=echo)
    return None


def _with_echoes(
    heard: np.ndarray, preamble: np.ndarray, frequency: float
) -> tuple[float, complex, float]:
    """A least-squares fit of a short channel: a better frequency, the main path, and `echo`."""
    count, time = len(heard), np.arange(len(heard))
    early, late = (2, 6) if count >= 48 else (0, count // 8)
    padded = np.pad(preamble, (late, early))
    paths = np.lib.stride_tricks.sliding_window_view(padded, early + 1 + late)
    basis, upper = np.linalg.qr(paths)
    trials = frequency + np.linspace(-0.25, 0.25, 65) / count
    fits = heard * np.exp(-2j * np.pi * np.outer(trials, time)) @ basis.conj()
    best = int(_power(fits).sum(axis=1).argmax())
    taps = np.linalg.lstsq(upper, fits[best], rcond=1e-3)[0]
    noise = (_power(heard).sum() - _power(fits[best]).sum()) / (count - len(taps))
    # What noise alone would put into the other taps is taken off, three times over.
    others = _power(taps).sum() - abs(taps[late]) ** 2 - 3 * noise * len(taps) / count
    return trials[best], taps[late], others / abs(taps[late]) ** 2
