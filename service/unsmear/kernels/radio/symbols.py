"""Drawing symbols, and comparing received ones with those that were sent."""

import numpy as np

from unsmear.kernels.jit import kernel
from unsmear.kernels.radio.noise import _bits

_TAN_EIGHTH_PI = 2**0.5 - 1


@kernel
def draw_symbols(out: np.ndarray, points: np.ndarray, key: int, first: int, bits: int) -> None:
    """Points with uniform labels of `bits` bits, which depend only on the key and their index."""
    for i in range(len(out)):
        out[i] = points[_bits(np.uint64(key), np.uint64(first + i)) >> np.uint64(64 - bits)]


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
    grid: tuple[int, int, float],
    totals: tuple[np.ndarray, np.ndarray, np.ndarray],
    first: int,
    shift: int,
) -> None:
    """Compare corrections[c] * x[n, c] with the reference `delays[c]` earlier.

    Signals are `(samples, channels, parts)`, and the reference ends where `x` does. Error and
    reference energy are added to `sums` and to `bins[(first + n) >> shift]`; symbols, wrong symbols
    and wrong bits to `counts`. `grid` is `_label`'s, and has no rows if there is no modulation.
    """
    (columns, rows, scale), (sums, counts, bins) = grid, totals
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
                    got = _label(a, b, columns, rows, scale)
                    wrong = got ^ _label(p, q, columns, rows, scale)
                    wrong_symbols += int(wrong != 0)
                    pairs = wrong - ((wrong >> 1) & 0x15)
                    wrong_bits += (pairs & 3) + ((pairs >> 2) & 3) + (pairs >> 4)
            sums[0] += error
            sums[1] += energy
            bins[row, 0] += error
            bins[row, 1] += energy
            counts[0] += symbols
            counts[1] += wrong_symbols
            counts[2] += wrong_bits
            start = stop
