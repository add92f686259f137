"""Drawing symbols, and comparing received ones with those that were sent."""

import numpy as np

from unsmear.kernels.jit import kernel
from unsmear.kernels.radio.noise import _bits
from unsmear.kernels.radio.slicer import nearest
from unsmear.kernels.simd.vectors import pointer

_TAN_EIGHTH_PI = 2**0.5 - 1
#: In place of a grid's columns: the points must be searched; and pi/4-DQPSK's two sets of four.
ANY_POINTS, ALTERNATING = -1, -2
#: The step of phase, in eighths of a turn, for each pair of bits of pi/4-DQPSK (as in TETRA).
STEPS = (1, 3, 7, 5)


@kernel
def draw_symbols(out: np.ndarray, points: np.ndarray, key: int, first: int, bits: int) -> None:
    """Points with uniform labels of `bits` bits, which depend only on the key and their index."""
    for i in range(len(out)):
        out[i] = points[_bits(np.uint64(key), np.uint64(first + i)) >> np.uint64(64 - bits)]


@kernel
def draw_prbs(out: np.ndarray, points: np.ndarray, register: int, taps: int, bits: int) -> int:
    """Points labelled by a Fibonacci LFSR, which is returned. Its lowest bit is the latest."""
    for i in range(len(out)):
        for _ in range(bits):
            tapped, parity = register & taps, 0
            while tapped:
                tapped, parity = tapped & (tapped - 1), parity ^ 1
            register = (register << 1 | parity) & 0xFFFFFFFF
        out[i] = points[register & (len(points) - 1)]
    return register


@kernel
def _gray_level(value: float, levels: int) -> int:
    """The label of the nearest of `levels` levels, one apart and centred on 0."""
    place = int(min(max(value + 0.5 * levels, 0.0), levels - 1.0))
    return place ^ (place >> 1)


@kernel
def _label(real: float, imag: float, columns: int, rows: int, scale: float) -> int:
    """The nearest point's label, on a grid or, with no columns, among eight phases."""
    if columns:
        return _gray_level(real * scale, columns) * rows + _gray_level(imag * scale, rows)
    # Turned by a sixteenth, the sectors end at the axes and diagonals: a Gray bit for each.
    a, b = real - _TAN_EIGHTH_PI * imag, imag + _TAN_EIGHTH_PI * real
    return 4 * int(b < 0) + 2 * int(a < 0) + int(abs(b) > abs(a))


@kernel
def compare(
    x: np.ndarray,
    reference: np.ndarray,
    delays: np.ndarray,
    corrections: np.ndarray,
    grid: tuple[int, int, float, np.ndarray],
    totals: tuple[np.ndarray, np.ndarray, np.ndarray],
    first: int,
    shift: int,
) -> None:
    """Compare corrections[c] * x[n, c] with the reference `delays[c]` earlier.

    Signals are `(samples, channels, parts)`, and the reference ends where `x` does. Error and
    reference energy are added to `sums` and to `bins[(first + n) >> shift]`; symbols, wrong symbols
    and wrong bits to `counts`. `grid` is `_label`'s, and has no rows if there is no modulation.
    """
    (columns, rows, scale, parts), (sums, counts, bins) = grid, totals
    x_complex, reference_complex = x.shape[2] == 2, reference.shape[2] == 2
    for c in range(x.shape[1]):
        lead, source = len(reference) - len(x) - delays[c], min(c, reference.shape[1] - 1)
        cosine, sine = corrections[c].real, corrections[c].imag
        start = max(0, delays[c] - first)
        while start < len(x):
            row = (first + start) >> shift
            stop = min(len(x), ((row + 1) << shift) - first)
            error, energy, symbols, wrong_symbols, wrong_bits = 0.0, 0.0, 0, 0, 0
            for n in range(start, stop):
                at, then = np.uint64(n), np.uint64(n + lead)
                p = np.float64(reference[then, source, 0])
                q = np.float64(reference[then, source, 1]) if reference_complex else 0.0
                if rows and p == 0 and q == 0:
                    continue  # nothing was sent
                u, v = np.float64(x[at, c, 0]), np.float64(x[at, c, 1]) if x_complex else 0.0
                a, b = u * cosine - v * sine, u * sine + v * cosine
                error += (a - p) ** 2 + (b - q) ** 2
                energy += 1.0 if rows else p * p + q * q
                symbols += 1
                if rows:
                    if columns >= 0:
                        got = _label(a, b, columns, rows, scale)
                        wrong = got ^ _label(p, q, columns, rows, scale)
                    elif columns == ANY_POINTS:
                        where, count = pointer(parts, 0), len(parts) // 2
                        wrong = nearest(a, b, where, count) ^ nearest(p, q, where, count)
                    else:
                        along, across = a * p + b * q, b * p - a * q
                        wrong = 2 * int(along < across) + int(along < -across)
                    wrong_symbols += int(wrong != 0)
                    while wrong:
                        wrong, wrong_bits = wrong & (wrong - 1), wrong_bits + 1
            sums[0] += error
            sums[1] += energy
            bins[row, 0] += error
            bins[row, 1] += energy
            counts[0] += symbols
            counts[1] += wrong_symbols
            counts[2] += wrong_bits
            start = stop
