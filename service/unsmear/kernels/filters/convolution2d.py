"""2-D convolution, direct or by overlap-save: the SIMD loops of `Convolver2d`.

Everything is real and C-contiguous. Both loops first put each row of x in its place in `lines`, a
ring of `depth` rows whose samples start at `margin`, with zeros on each side. With an empty y they
take the rows in and work out nothing.
"""

import numpy as np

from unsmear.kernels.filters.fft import forward, inverse
from unsmear.kernels.jit import bare_kernel
from unsmear.kernels.simd.subnormals import flush_subnormals, restore_subnormals
from unsmear.kernels.simd.vectors import (
    LANES,
    Pointer,
    Quad,
    Vector,
    add_product,
    load,
    pointer,
    routine,
    spread,
    store,
    subtract_product,
    zeros_like,
)

#: Outputs worked out together: eight independent sums keep two multiply-add units busy.
CHUNK = 8 * LANES

SumsPlan = tuple[int, int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
SpectraPlan = tuple[int, int, int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@routine
def _copy(to: Pointer, source: Pointer, count: int) -> None:
    whole = count & -LANES
    for i in range(0, whole, LANES):
        store(to, i, load(source, i))
    for i in range(whole, count):
        to[i] = source[i]


@routine
def _add_weighted(sums: Quad, weight: Vector, x: Pointer) -> Quad:
    return (
        add_product(sums[0], weight, load(x, 0)),
        add_product(sums[1], weight, load(x, LANES)),
        add_product(sums[2], weight, load(x, 2 * LANES)),
        add_product(sums[3], weight, load(x, 3 * LANES)),
    )


@routine
def _store_four(to: Pointer, at: int, step: int, sums: Quad) -> None:
    store(to, at, sums[0])
    store(to, at + LANES, sums[1])
    store(to, at + step, sums[2])
    store(to, at + step + LANES, sums[3])


@routine
def _weigh(to: Pointer, x: Pointer, starts: Pointer, weights: Pointer, count: int) -> None:
    """One chunk of to[n] = sum of weights[k] x[starts[k] + n], held in registers."""
    zero = zeros_like(load(x, 0))
    low = high = zero, zero, zero, zero
    for k in range(count):
        weight = spread(weights[k])
        low = _add_weighted(low, weight, pointer(x, starts[k]))
        high = _add_weighted(high, weight, pointer(x, starts[k] + 4 * LANES))
    _store_four(to, 0, 2 * LANES, low)
    _store_four(to, 4 * LANES, 2 * LANES, high)


@bare_kernel
def by_sums(x: np.ndarray, y: np.ndarray, position: int, lines: np.ndarray, plan: SumsPlan) -> None:
    """Filter along time by each of `columns`, into the lines after the ring; then add up `terms`.

    A term is (line, shift). With no columns, its line is the age of a row in the ring.
    """
    mode = flush_subnormals()
    depth, margin, columns, terms, weights, starts = plan
    width, stride, (rank, height) = x.shape[1], lines.shape[1], columns.shape
    first, total = pointer(lines, margin), pointer(lines, (depth + rank) * stride)
    table = pointer(starts, 0)
    for row in range(x.shape[0]):
        slot = (position + row) % depth
        _copy(pointer(first, slot * stride), pointer(x, row * width), width)
        if y.shape[0] == 0:
            continue
        for age in range(height if rank else 0):
            table[age] = (slot - age + (depth if age > slot else 0)) * stride
        for at in range(0, width, CHUNK):
            for r in range(rank):
                to = pointer(first, (depth + r) * stride + at)
                _weigh(to, pointer(first, at), table, pointer(columns, r * height), height)
        for k in range(len(weights)):
            line = terms[k, 0]
            line = depth + line if rank else slot - line + (depth if line > slot else 0)
            table[k] = line * stride + terms[k, 1]
        for at in range(0, width, CHUNK):
            _weigh(pointer(total, at), pointer(first, at), table, pointer(weights, 0), len(weights))
        _copy(pointer(y, row * width), total, width)
    restore_subnormals(mode)


@routine
def _add_bins(sums: Quad, a: Pointer, b: Pointer, size: int) -> Quad:
    """Two vectors of complex products, as real, real, imaginary, imaginary."""
    ar, ai, br, bi = load(a, 0), load(a, size), load(b, 0), load(b, size)
    cr, ci, dr, di = load(a, LANES), load(a, size + LANES), load(b, LANES), load(b, size + LANES)
    return (
        subtract_product(add_product(sums[0], ar, br), ai, bi),
        subtract_product(add_product(sums[1], cr, dr), ci, di),
        add_product(add_product(sums[2], ar, bi), ai, br),
        add_product(add_product(sums[3], cr, di), ci, dr),
    )


@bare_kernel
def by_spectra(
    x: np.ndarray, y: np.ndarray, position: int, lines: np.ndarray, plan: SpectraPlan
) -> None:
    """Overlap-save across each row, in tiles `hop` apart from `origin`; direct form along time.

    spectra is `(tiles, height, pitch)`, a ring for each tile, and filters is `(height, pitch)`.
    """
    mode = flush_subnormals()
    margin, origin, hop, spectra, filters, twiddles, scratch = plan
    width, (tiles, height, pitch), size = x.shape[1], spectra.shape, len(scratch) // 2
    table, total = pointer(twiddles, 0), pointer(scratch, 0)
    zero = zeros_like(load(total, 0))
    for row in range(x.shape[0]):
        line = pointer(lines, (position + row) % lines.shape[0] * lines.shape[1])
        _copy(pointer(line, margin), pointer(x, row * width), width)
        newest = (position + row) % height
        for tile in range(tiles):
            ring, start = pointer(spectra, tile * height * pitch), origin + tile * hop
            re, im = pointer(line, start), pointer(line, start + size)
            forward(re, im, pointer(ring, newest * pitch), size, table)
            if y.shape[0] == 0:
                continue
            for at in range(0, size, 4 * LANES):
                low = high = zero, zero, zero, zero
                slot = newest
                for age in range(height):
                    a, b = pointer(ring, slot * pitch + at), pointer(filters, age * pitch + at)
                    low = _add_bins(low, a, b, size)
                    high = _add_bins(high, pointer(a, 2 * LANES), pointer(b, 2 * LANES), size)
                    slot = (slot if slot else height) - 1
                _store_four(total, at, size, low)
                _store_four(total, at + 2 * LANES, size, high)
            inverse(total, size, table)
            sound = pointer(total, 2 * size - hop)
            _copy(pointer(y, row * width + tile * hop), sound, min(hop, width - tile * hop))
    restore_subnormals(mode)
