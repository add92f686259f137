"""The transform of `transform.py` in pieces, for a caller that works between them.

Passes split a frame, in place, into leaves: factors of degree LEAF. A leaf then fits in registers
for its last three passes, so a caller can store it where it likes, or sum products straight into
the first three passes of the inverse. Sizes are LEAF times a power of 4.
"""

from functools import cache

import numpy as np

from unsmear.kernels.simd.vectors import (
    LANES,
    Pointer,
    Quad,
    Vector,
    add_product,
    deinterleave_fours,
    deinterleave_in_fours,
    load,
    load_quad,
    pointer,
    routine,
    spread,
    store_quad,
    subtract_product,
)

LEAF = 4 * LANES
#: Values in the twiddles of one leaf.
LEAF_TWIDDLES = 12 * LANES


@cache
def _roots(factors: int) -> np.ndarray:
    """In turns, the constant of each factor once there are this many."""
    if factors == 1:
        return np.array([0.25])
    return ((_roots(factors // 4)[:, None] + np.arange(4)) / 4).ravel()


def _twiddles(factors: int) -> np.ndarray:
    angles = 2 * np.pi * _roots(factors) / 4
    return np.array([part(power * angles) for power in (1, 2, 3) for part in (np.cos, np.sin)])


@cache
def twiddles_for(size: int) -> tuple[np.ndarray, np.ndarray]:
    """w, w^2 and w^3, real then imaginary: for each factor down to the leaves; and within those."""
    leaves = size // LEAF
    shared = np.hstack([_twiddles(4**depth) for depth in range((leaves.bit_length() + 1) // 2)])
    second, third = (_twiddles(count * leaves).reshape(6, leaves, -1) for count in (4, 16))
    return shared.T.ravel(), np.concatenate([second.repeat(4, axis=2), third]).swapaxes(
        0, 1
    ).ravel()


def leaves_of(taps: np.ndarray, size: int) -> np.ndarray:
    """Each row's spectrum over `size`, in double precision, shaped (rows, leaves, 2 * LEAF)."""
    twist = np.exp(0.5j * np.pi * np.arange(taps.shape[1]) / size)
    bins = np.fft.ifft(taps * twist, size)[:, (_roots(size) * size).astype(np.intp)]
    bins = bins.reshape(len(taps), -1, LANES, 4).swapaxes(2, 3).reshape(len(taps), -1, LEAF)
    return np.concatenate([bins.real, bins.imag], axis=2)


@routine
def _shared(w: Pointer) -> tuple[Vector, ...]:
    return spread(w[0]), spread(w[1]), spread(w[2]), spread(w[3]), spread(w[4]), spread(w[5])


@routine
def _by_lane(w: Pointer) -> tuple[Vector, ...]:
    return (
        load(w, 0), load(w, LANES), load(w, 2 * LANES),
        load(w, 3 * LANES), load(w, 4 * LANES), load(w, 5 * LANES),
    )  # fmt: skip


@routine
def _turned(re: Vector, im: Vector, cos: Vector, sin: Vector) -> tuple[Vector, Vector]:
    return subtract_product(re * cos, im, sin), add_product(im * cos, re, sin)


@routine
def _split(re: Quad, im: Quad, w: tuple[Vector, ...]) -> tuple[Quad, Quad]:
    br, bi = _turned(re[1], im[1], w[0], w[1])
    cr, ci = _turned(re[2], im[2], w[2], w[3])
    dr, di = _turned(re[3], im[3], w[4], w[5])
    ar, ai, cr, ci = re[0] + cr, im[0] + ci, re[0] - cr, im[0] - ci
    br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
    return (ar + br, cr - di, ar - br, cr + di), (ai + bi, ci + dr, ai - bi, ci - dr)


@routine
def _join(re: Quad, im: Quad, w: tuple[Vector, ...]) -> tuple[Quad, Quad]:
    ar, ai, cr, ci = re[0] + re[2], im[0] + im[2], re[0] - re[2], im[0] - im[2]
    br, bi, dr, di = re[1] + re[3], im[1] + im[3], re[1] - re[3], im[1] - im[3]
    # With its parts swapped, a number is turned the other way.
    i1, r1 = _turned(ci - dr, cr + di, w[0], w[1])
    i2, r2 = _turned(ai - bi, ar - br, w[2], w[3])
    i3, r3 = _turned(ci + dr, cr - di, w[4], w[5])
    return (ar + br, r1, r2, r3), (ai + bi, i1, i2, i3)


@routine
def _fours_transposed(quad: Quad) -> Quad:
    """Lanes 4j to 4j + 3 of vector k become lanes 4k to 4k + 3 of vector j."""
    low, high = deinterleave_fours(quad[0], quad[1]), deinterleave_fours(quad[2], quad[3])
    ac, bd = deinterleave_fours(low[0], high[0]), deinterleave_fours(low[1], high[1])
    return ac[0], bd[0], ac[1], bd[1]


@routine
def _transposed(quad: Quad) -> Quad:
    """Lane 4i + j of vector k becomes lane 4i + k of vector j."""
    low, high = deinterleave_in_fours(quad[0], quad[1]), deinterleave_in_fours(quad[2], quad[3])
    ac, bd = deinterleave_in_fours(low[0], high[0]), deinterleave_in_fours(low[1], high[1])
    return ac[0], bd[0], ac[1], bd[1]


@routine
def split_to_leaves(
    re: Pointer, im: Pointer, to_re: Pointer, to_im: Pointer, size: int, w: Pointer
) -> tuple[Pointer, Pointer, Pointer]:
    """Returns where the leaves' real parts, imaginary parts and first twiddles are."""
    quarter = size >> 2
    while quarter >= LEAF:
        for start in range(0, size, 4 * quarter):
            turns, w = _shared(w), pointer(w, 6)
            for i in range(start, start + quarter, LANES):
                a, b = load_quad(pointer(re, i), quarter), load_quad(pointer(im, i), quarter)
                a, b = _split(a, b, turns)
                store_quad(pointer(to_re, i), a, quarter)
                store_quad(pointer(to_im, i), b, quarter)
        re, im, quarter = to_re, to_im, quarter >> 2
    return re, im, w


@routine
def join_leaves(re: Pointer, im: Pointer, size: int, w: Pointer) -> None:
    """Undoes `split_to_leaves` in place, but for a scale. `w` is the leaves' first twiddles."""
    quarter = LEAF
    while quarter < size:
        start = size
        while start:
            start, w = start - 4 * quarter, pointer(w, -6)
            turns = _shared(w)
            for i in range(start, start + quarter, LANES):
                a, b = load_quad(pointer(re, i), quarter), load_quad(pointer(im, i), quarter)
                a, b = _join(a, b, turns)
                store_quad(pointer(re, i), a, quarter)
                store_quad(pointer(im, i), b, quarter)
        quarter *= 4


@routine
def split_leaf(re: Quad, im: Quad, first: Pointer, within: Pointer) -> tuple[Quad, Quad]:
    re, im = _split(re, im, _shared(first))
    re, im = _split(_fours_transposed(re), _fours_transposed(im), _by_lane(within))
    return _split(_transposed(re), _transposed(im), _by_lane(pointer(within, 6 * LANES)))


@routine
def join_leaf(re: Quad, im: Quad, first: Pointer, within: Pointer) -> tuple[Quad, Quad]:
    re, im = _join(re, im, _by_lane(pointer(within, 6 * LANES)))
    re, im = _join(_transposed(re), _transposed(im), _by_lane(within))
    return _join(_fours_transposed(re), _fours_transposed(im), _shared(first))
