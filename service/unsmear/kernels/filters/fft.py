"""An FFT made for convolving real signals, and for nothing else.

2N real samples are a polynomial modulo z^2N + 1. Setting z^N = j makes the first half the real
part, and the second half the imaginary part, of a polynomial modulo z^N - j, which is then
evaluated at its N roots. A product of such spectra is a convolution that wraps round with a change
of sign, and overlap-save throws away what wraps. So no real-signal step is needed, and since only
products are taken the bins may stay in any order.

Each pass splits every factor z^n - w^4 into the four z^(n/4) - w j^k. All passes have one shape
(read four quarters, write them interleaved), so all fill whole vectors. A spectrum is N real parts
followed by N imaginary parts. N is a power of 4, and at least 4 * LANES.
"""

from functools import cache

import numpy as np

from unsmear.kernels.simd.vectors import (
    LANES,
    Pointer,
    Vector,
    add_product,
    aligned_zeros,
    deinterleave,
    interleave,
    load,
    pointer,
    routine,
    store,
    subtract_product,
)


@cache
def twiddles_for(size: int, dtype: np.dtype) -> np.ndarray:
    """For each pass, and each vector of its factors: w, w^2 and w^3, as real then imaginary."""
    turns, passes = np.array([0.25]), []
    while len(turns) < size:
        angles = 2 * np.pi * np.resize(turns / 4, max(len(turns), LANES)).reshape(-1, 1, LANES)
        parts = [part(power * angles) for power in (1, 2, 3) for part in (np.cos, np.sin)]
        passes.append(np.concatenate(parts, axis=1).ravel())
        turns = ((turns[:, None] + np.arange(4)) / 4).ravel()
    table = aligned_zeros((sum(map(len, passes)),), dtype)
    table[:] = np.concatenate(passes)
    return table


@routine
def _turned(re: Vector, im: Vector, w: Pointer, at: int) -> tuple[Vector, Vector]:
    cos, sin = load(w, at), load(w, at + LANES)
    return subtract_product(re * cos, im, sin), add_product(im * cos, re, sin)


@routine
def _store_interleaved(to: Pointer, at: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    ac, bd = interleave(a, c), interleave(b, d)
    low, high = interleave(ac[0], bd[0]), interleave(ac[1], bd[1])
    store(to, at, low[0])
    store(to, at + LANES, low[1])
    store(to, at + 2 * LANES, high[0])
    store(to, at + 3 * LANES, high[1])


@routine
def _load_interleaved(source: Pointer, at: int) -> tuple[Vector, Vector, Vector, Vector]:
    low = deinterleave(load(source, at), load(source, at + LANES))
    high = deinterleave(load(source, at + 2 * LANES), load(source, at + 3 * LANES))
    a, c = deinterleave(low[0], high[0])
    b, d = deinterleave(low[1], high[1])
    return a, b, c, d


@routine
def forward(
    re: Pointer, im: Pointer, spectrum: Pointer, size: int, twiddles: Pointer, spare: Pointer
) -> None:
    """The spectrum of `size` samples at `re` followed by `size` at `im`. Uses 2 * size of spare."""
    quarter, factors = size // 4, 1
    odd_passes = size & 0x44444444
    to, other = (spectrum, spare) if odd_passes else (spare, spectrum)
    while factors < size:
        for i in range(0, quarter, LANES):
            w = 6 * (i & (factors - 1))
            ar, ai = load(re, i), load(im, i)
            b, c, d = i + quarter, i + 2 * quarter, i + 3 * quarter
            br, bi = _turned(load(re, b), load(im, b), twiddles, w)
            cr, ci = _turned(load(re, c), load(im, c), twiddles, w + 2 * LANES)
            dr, di = _turned(load(re, d), load(im, d), twiddles, w + 4 * LANES)
            ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
            br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
            _store_interleaved(to, 4 * i, ar + br, cr - di, ar - br, cr + di)
            _store_interleaved(to, 4 * i + size, ai + bi, ci + dr, ai - bi, ci - dr)
        twiddles = pointer(twiddles, 6 * (factors if factors > LANES else LANES))
        re, im = to, pointer(to, size)
        to, other = other, to
        factors *= 4


@routine
def inverse(spectrum: Pointer, size: int, twiddles: Pointer, spare: Pointer) -> Pointer:
    """Undoes `forward`, times `size`. Overwrites both buffers; returns the one with the result."""
    quarter, factors = size // 4, 1
    while factors < size:
        twiddles = pointer(twiddles, 6 * (factors if factors > LANES else LANES))
        factors *= 4
    while factors > 1:
        factors //= 4
        twiddles = pointer(twiddles, -6 * (factors if factors > LANES else LANES))
        re, im = spare, pointer(spare, size)
        for i in range(0, quarter, LANES):
            w = 6 * (i & (factors - 1))
            ar, br, cr, dr = _load_interleaved(spectrum, 4 * i)
            ai, bi, ci, di = _load_interleaved(spectrum, 4 * i + size)
            ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
            br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
            store(re, i, ar + br)
            store(im, i, ai + bi)
            # With its parts swapped, a number is turned the other way.
            yi, yr = _turned(ci - dr, cr + di, twiddles, w)
            store(re, i + quarter, yr)
            store(im, i + quarter, yi)
            yi, yr = _turned(ai - bi, ar - br, twiddles, w + 2 * LANES)
            store(re, i + 2 * quarter, yr)
            store(im, i + 2 * quarter, yi)
            yi, yr = _turned(ci + dr, cr - di, twiddles, w + 4 * LANES)
            store(re, i + 3 * quarter, yr)
            store(im, i + 3 * quarter, yi)
        spectrum, spare = spare, spectrum
    return spectrum


@routine
def add_spectral_product(total: Pointer, a: Pointer, b: Pointer, size: int) -> None:
    for re in range(0, size, LANES):
        im = re + size
        ar, ai, br, bi = load(a, re), load(a, im), load(b, re), load(b, im)
        store(total, re, subtract_product(add_product(load(total, re), ar, br), ai, bi))
        store(total, im, add_product(add_product(load(total, im), ar, bi), ai, br))
