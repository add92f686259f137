"""Affine projection (APA) update (Ozeki and Umeda, 1984), for the loop in `equalizer`."""

import numpy as np

from unsmear.kernels.jit import bare_kernel
from unsmear.kernels.simd.reductions import lane_sum
from unsmear.kernels.simd.vectors import (
    LANES,
    Pointer,
    add_product,
    load,
    pointer,
    routine,
    spread,
    store,
)

# Keeps the solve well posed when the regressors are alike, as they are for a tone.
_LOADING = 1e-6


@bare_kernel
def apa_update(
    taps: np.ndarray,
    u: np.ndarray,
    forward: int,
    history: tuple[np.ndarray, np.ndarray, np.ndarray, int],
    target: complex,
    rule: tuple[float, float, float],
) -> None:
    """Learn from the regressor `u` and those before it, kept in `past` at `count` modulo the order.

    Rows of `products`: the regressors' inner products up to `forward`; those from there on, which
    count `balance` times; and last the targets. `work` is `(order + 1, order)`.
    """
    (past, products, work, count), (step, balance, floor) = history, rule
    order, parts, width = past.shape
    slot, size, w = count % order, parts * width, pointer(taps, 0)
    newest = pointer(past, slot * size)
    for j in range(0, size, LANES):
        store(newest, j, load(pointer(u, 0), j))
    products[2 * order, slot] = target
    errors, trace = order, 0.0
    for k in range(order):
        row = pointer(past, k * size)
        for first, start, stop in ((0, 0, forward), (order, forward, width)):
            product = _dot(newest, row, start, stop, parts, width, -1.0)
            products[first + k, slot] = product.conjugate()
            products[first + slot, k] = product
        work[errors, k] = products[2 * order, k] - _dot(w, row, 0, width, parts, width, 1.0)
        trace += products[k, k].real + balance * products[order + k, k].real

    # Cholesky, with the reciprocal of each pivot on the diagonal, and both substitutions.
    loading = floor + _LOADING * trace
    for i in range(order):
        for j in range(i + 1):
            value = products[i, j] + balance * products[order + i, j]
            for k in range(j):
                value -= work[i, k] * work[j, k].conjugate()
            if j < i:
                work[i, j] = value * work[j, j]
            else:
                work[i, i] = 1 / np.sqrt(max(value.real, 0.0) + loading)
        for k in range(i):
            work[errors, i] -= work[i, k] * work[errors, k]
        work[errors, i] *= work[i, i]
    for i in range(order - 1, -1, -1):
        for k in range(i + 1, order):
            work[errors, i] -= work[k, i].conjugate() * work[errors, k]
        work[errors, i] *= work[i, i]
        row = pointer(past, i * size)
        for j in range(0, width, LANES):
            share = step if j < forward else step * balance
            gr, gi = spread(share * work[errors, i].real), spread(share * work[errors, i].imag)
            ur = load(row, j)
            wr = add_product(load(w, j), gr, ur)
            if parts == 2:
                ui = load(row, width + j)
                wr = add_product(wr, gi, ui)
                store(w, width + j, load(w, width + j) + gi * ur - gr * ui)
            store(w, j, wr)


@routine
def _dot(
    a: Pointer, b: Pointer, start: int, stop: int, parts: int, width: int, sign: float
) -> complex:
    """a . b, or a . conj(b) if `sign` is -1."""
    real = imaginary = spread(0.0)
    for j in range(start, stop, LANES):
        ar, br = load(a, j), load(b, j)
        real = add_product(real, ar, br)
        if parts == 2:
            ai, bi = load(a, width + j), spread(sign) * load(b, width + j)
            real, imaginary = real - ai * bi, imaginary + ar * bi + ai * br
    return complex(lane_sum(real), lane_sum(imaginary))
