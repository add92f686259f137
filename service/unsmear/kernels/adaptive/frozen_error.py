"""The error that an adaptive filter's present taps would give, held still, on the latest signal.

`recent` is `(2 + spacing, rows, channels * parts)`: rings of the targets, of the estimates, and
then of the input, which has `spacing` samples for each output. `rows` is a power of two.
"""

import numpy as np

from unsmear.kernels.adaptive.reference_and_error import copy_values
from unsmear.kernels.jit import kernel
from unsmear.kernels.simd.vectors import Pointer, pointer, routine

TARGETS, ESTIMATES, INPUT = range(3)
# With a PLL, the carrier's phase is fitted to runs of this many symbols.
_RUN = 32
# A pause is this many times weaker than the loudest tenth of so many probes.
_PAUSE, _PROBES = 20, 256


@routine
def record(recent: np.ndarray, ring: int, source: Pointer, count: int, position: int) -> None:
    """Write `count` rows to a ring, the first of them being sample `position` of its signal."""
    rings, rows, columns = recent.shape
    start, size = pointer(recent, ring * rows * columns), rows * (rings - 2 if ring == INPUT else 1)
    done = max(count - size, 0)
    while done < count:
        at = (position + done) % size
        part = min(count - done, size - at)
        copy_values(pointer(start, at * columns), pointer(source, done * columns), part * columns)
        done += part


@kernel
def record_block(
    recent: np.ndarray, x: np.ndarray, targets: np.ndarray, y: np.ndarray, position: int
) -> None:
    record(recent, INPUT, pointer(x, 0), len(x), position)
    record(recent, TARGETS, pointer(targets, 0), len(x), position)
    record(recent, ESTIMATES, pointer(y, 0), len(x), position)


@kernel
def audible_span(recent: np.ndarray, end: int, span: int, most: int) -> int:
    """`span` samples before `end`, doubled up to `most` while the reference there is a pause."""
    overall = _powers(recent, end, most)
    while span < most:
        mean = louder = 0.0
        for power in _powers(recent, end, span):
            mean += power / _PROBES
        for power in overall:
            louder += power > _PAUSE * mean
        if louder <= _PROBES / 10:
            break
        span *= 2
    return min(span, most)


@routine
def _powers(recent: np.ndarray, end: int, span: int) -> np.ndarray:
    powers = np.zeros(_PROBES)
    for k in range(_PROBES):
        row = (end - 1 - _jittered(k, span / _PROBES)) & (recent.shape[1] - 1)
        for column in range(recent.shape[2]):
            powers[k] += np.float64(recent[TARGETS, row, column]) ** 2
    return powers


@routine
def _jittered(k: int, stride: float) -> int:
    """A place in the kth stride, chosen so that no period of the signal stays in step with it."""
    return int((k + (k * k * 0.6180339887) % 1) * stride)


@kernel
def frozen_energies(
    recent: np.ndarray,
    taps: np.ndarray,
    feedback: np.ndarray,
    turns: np.ndarray,
    lags: np.ndarray,
    span: tuple[int, int, int],
) -> tuple[float, float, float]:
    """The energies of the held taps' error, the running error and the targets, at some points.

    Taps are `(channels, parts, length)`, oldest first. `turns` is each channel's PLL frequency in
    radians a symbol, or NaN without one, and `lags` the samples by which its input is delayed
    before the taps. `span` is the end, how many outputs before it to cover, and how many of them
    to compute.
    """
    end, count, points = span
    (channels, parts, length), fed = taps.shape, feedback.shape[2]
    spacing, rows, columns = len(recent) - 2, recent.shape[1], recent.shape[2]
    first = end - count
    x = np.empty((parts, (count - 1) * spacing + length), taps.dtype)
    d = np.empty((parts, count + fed if fed else 0), taps.dtype)
    held = running = reference = 0.0
    for channel in range(channels):
        oldest = first * spacing + 1 - length - lags[channel]
        for part in range(parts):
            column = channel * parts + part
            given = pointer(recent, INPUT * rows * columns + column)
            _unroll(x[part], given, oldest, rows * spacing, columns)
            _unroll(d[part], pointer(recent, column), first - fed, rows, columns)
        run = 1 if np.isnan(turns[channel]) else min(_RUN, count)
        runs = min(points, count) // run
        for k in range(runs):
            start, overlap = run * _jittered(k, count // run / runs), 0j
            for n in range(start, start + run):
                row, column = (first + n) & (rows - 1), channel * parts
                target = _sample(recent[TARGETS, row], column, parts)
                running += _power(target - _sample(recent[ESTIMATES, row], column, parts))
                reference += _power(target)
                forward = _dot(taps[channel], x, n * spacing)
                if fed:
                    target -= _dot(feedback[channel], d, n)
                if run == 1:
                    held += _power(target - forward)
                else:
                    held += _power(target) + _power(forward)
                    overlap += target * (forward * np.exp(1j * turns[channel] * n)).conjugate()
            held -= 2 * abs(overlap)
    return held, running, reference


@routine
def _unroll(to: np.ndarray, ring: Pointer, position: int, rows: int, columns: int) -> None:
    done = 0
    while done < len(to):
        at = (position + done) % rows
        part = min(len(to) - done, rows - at)
        if columns == 1:
            copy_values(pointer(to, done), pointer(ring, at), part)
        else:
            for i in range(part):
                to[done + i] = ring[(at + i) * columns]
        done += part


@routine
def _sample(row: np.ndarray, column: int, parts: int) -> complex:
    return complex(np.float64(row[column]), np.float64(row[column + 1]) if parts == 2 else 0.0)


@routine
def _power(value: complex) -> float:
    return value.real**2 + value.imag**2


@routine
def _dot(taps: np.ndarray, line: np.ndarray, at: int) -> complex:
    real = _real_dot(taps[0], pointer(line[0], at))
    if len(taps) == 1:
        return complex(real, 0.0)
    real -= _real_dot(taps[1], pointer(line[1], at))
    across = _real_dot(taps[0], pointer(line[1], at)) + _real_dot(taps[1], pointer(line[0], at))
    return complex(real, across)


@routine
def _real_dot(taps: np.ndarray, line: Pointer) -> float:
    total = 0.0
    for i in range(np.uintp(len(taps))):
        total += np.float64(taps[i]) * line[i]
    return total
