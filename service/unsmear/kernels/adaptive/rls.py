"""Recursive least-squares (RLS) update, for the loop in `equalizer`.

P, the inverse of the input's correlation, is `(parts, width, width)`. Rounding cannot build up in
it because it stays Hermitian to the last bit: each entry and its mirror get the same operations,
so nothing here may be compiled with fastmath.
"""

import numpy as np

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
    subtract_product,
)

# A channel's notes. All zeros means that P has yet to start.
_LEVEL = 0  # the input energy's peak, released at the forgetting factor
_FIRST = 1  # that energy when P started
_AGE = 2  # updates since then
NOTES = 3

# Values of P's diagonal times the level: at the start; where loading sets in, and what it leaves;
# and where too few digits would remain, so that P starts again.
_START, _BOUND, _LOADED, _LOST = 1e3, 1e7, 1e6, 1e12
# P also starts again if the input grows this much before the taps are determined, or ever falls so.
_EARLY_RISE, _FALL = 30.0, 1e-20
# Between checks the diagonal times the level grows at most fourfold a sample: short of _LOST.
_CHECK_EVERY = 8


@routine
def rls_update(
    taps: Pointer,
    u: Pointer,
    layout: tuple[Pointer, int, int, int],
    state: tuple[Pointer, Pointer, Pointer],
    error: complex,
    energies: tuple[float, float],
    forgetting: float,
) -> None:
    """Learn from the regressor `u`, whose entries from `forward` on are symbols fed back."""
    (mask, parts, width, forward), (inverse, notes, gain) = layout, state
    energy, fed_energy = energies
    level = max(energy, forgetting * notes[_LEVEL])
    restart = energy < _FALL * level
    restart |= notes[_AGE] < 2 * width and energy > _EARLY_RISE * notes[_FIRST]
    # Rows 0 to width - 1 load the diagonal where the input leaves a direction unexcited, as a tone
    # does, by observing that the tap is what it is. The last row is the true observation.
    check = int(notes[_AGE]) % _CHECK_EVERY == 0 or energy > 2 * notes[_LEVEL]
    for row in range(0 if check else width, width + 1):
        if row < width:
            own = level if row < forward else fed_energy
            size = inverse[row * width + row] * own
            if mask[row] == 0 or restart or 0 < size <= _BOUND:
                continue
            if not 0 < size < _LOST:
                restart = True
                continue
            for j in range(width):
                gain[j] = inverse[row * width + j]
                if parts == 2:
                    gain[width + j] = -inverse[(width + row) * width + j]
            divisor, growth = inverse[row * width + row] + _LOADED / own, 1.0
        else:
            if restart:
                for i in range(parts * width * width):
                    inverse[i] = 0.0
                for i in range(width):
                    if mask[i]:
                        inverse[i * width + i] = _START / (energy if i < forward else fed_energy)
                level, notes[_FIRST], notes[_AGE] = energy, energy, 0
            novelty = _project(inverse, u, gain, parts, width)
            if not 0 <= novelty < np.inf:
                notes[_FIRST] = notes[_AGE] = 0
                return
            divisor, growth = forgetting + novelty, 1 / forgetting
            er, ei = spread(error.real / divisor), spread(error.imag / divisor)
            for j in range(0, width, LANES):
                wr = add_product(load(taps, j), er, load(gain, j))
                if parts == 2:
                    gi = load(gain, width + j)
                    wr = subtract_product(wr, ei, gi)
                    store(taps, width + j, load(taps, width + j) + er * gi + ei * load(gain, j))
                store(taps, j, wr)
        _downdate(inverse, gain, parts, width, divisor, growth)
    notes[_LEVEL] = level
    notes[_AGE] += 1


@routine
def _project(p: Pointer, u: Pointer, gain: Pointer, parts: int, width: int) -> float:
    """gain = P conj(u). Returns u . gain."""
    plane, total = width * width, spread(0.0)
    for j in range(0, width, LANES):
        gr = gi = hr = hi = spread(0.0)
        if parts == 1:
            for i in range(0, width, 4):  # four sums, so that none waits for the one before
                rows = pointer(p, i * width + j)
                gr = add_product(gr, spread(u[i]), load(rows, 0))
                hr = add_product(hr, spread(u[i + 1]), load(rows, width))
                gi = add_product(gi, spread(u[i + 2]), load(rows, 2 * width))
                hi = add_product(hi, spread(u[i + 3]), load(rows, 3 * width))
            gr, hr = gr + gi, hr + hi
        else:
            for i in range(width):
                pr, pi = load(p, i * width + j), load(p, plane + i * width + j)
                ur, ui = spread(u[i]), spread(u[width + i])
                gr, hr = add_product(gr, ur, pr), add_product(hr, ui, pi)
                gi, hi = add_product(gi, ur, pi), add_product(hi, ui, pr)
            hr, gi = spread(0.0) - hr, spread(0.0) - (gi + hi)
            store(gain, width + j, gi)
            total = subtract_product(total, gi, load(u, width + j))
        store(gain, j, gr + hr)
        total = add_product(total, gr + hr, load(u, j))
    return lane_sum(total)


@routine
def _downdate(
    p: Pointer, gain: Pointer, parts: int, width: int, divisor: float, growth: float
) -> None:
    """P = growth (P - gain gain^H / divisor)."""
    root, scale = 1 / np.sqrt(divisor), spread(growth)
    for j in range(0, parts * width, LANES):
        store(gain, j, load(gain, j) * spread(root))
    for j in range(0, width, LANES):
        br, real, imaginary = load(gain, j), pointer(p, j), pointer(p, (parts - 1) * width**2 + j)
        if parts == 1:
            for i in range(width):
                old = load(real, i * width)
                store(real, i * width, scale * subtract_product(old, br, spread(gain[i])))
        else:
            bi = load(gain, width + j)
            for i in range(width):
                ar, ai, at = spread(gain[i]), spread(gain[width + i]), i * width
                store(real, at, scale * (load(real, at) - (ar * br + ai * bi)))
                store(imaginary, at, scale * (load(imaginary, at) - (ai * br - ar * bi)))
