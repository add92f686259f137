"""Polyphase decimation and interpolation: the SIMD loops of `MultirateFilter`.

Everything is real here: a plane is one channel's real or imaginary part. Arrays, all C-contiguous:

    plan     (sizes,)                  the sizes that `run_multirate` names
    routes   (planes out, terms, 2)    the plane in and the taps plane of each term: g's, then h's
    taps     (taps planes, values)     g's vectors in the order of their use; then `(ages, width)`:
                                       what a kept sample of each age adds to a frame of output
    rows     (planes out, values)      the input, oldest first; then the last `ages` kept samples,
                                       with room for a tile's; then scratch for `_hold`
    frames   (values,)                 scratch: a group of frames

A frame is the output from one kept sample to the next. With a factor of at most SHARED, it is as
many of those stretches as fit in a vector.
"""

import numpy as np

from unsmear.kernels.jit import bare_kernel
from unsmear.kernels.simd.pointers import on_stack
from unsmear.kernels.simd.subnormals import flush_subnormals, restore_subnormals
from unsmear.kernels.simd.unrolling import keep_rolled
from unsmear.kernels.simd.vectors import (
    LANES,
    Pointer,
    Quad,
    Vector,
    add_product,
    deinterleave,
    interleave,
    load,
    load_native,
    load_native_quad,
    load_quad,
    native_lanes,
    pointer,
    routine,
    spread,
    spread_native,
    store,
    store_quad,
    zeros_like,
)

SHARED = LANES // 2
#: Small factors that divide a vector, so that one holds the phases of several kept samples.
PACKED = (2, 4)
#: Frames worked out together.
GROUP = 8
_GROUP_VALUES = GROUP * LANES


@routine
def _copy(to: Pointer, to_step: int, source: Pointer, step: int, count: int) -> None:
    """Goes forwards, so it can also slide a row towards its start."""
    whole = count & -LANES if to_step == 1 and step == 1 else 0
    for i in range(0, whole, LANES):
        store(to, i, load(source, i))
    for i in range(whole, count):
        keep_rolled()
        to[i * to_step] = source[i * step]


@routine
def _add_four(sums: Quad, taps: Vector, x: Quad) -> Quad:
    return (
        add_product(sums[0], taps, x[0]),
        add_product(sums[1], taps, x[1]),
        add_product(sums[2], taps, x[2]),
        add_product(sums[3], taps, x[3]),
    )


@routine
def _spread_four(x: Pointer) -> Quad:
    return spread_native(x[0]), spread_native(x[1]), spread_native(x[2]), spread_native(x[3])


@routine
def _pair_sums(a: Vector, b: Vector) -> Vector:
    even, odd = deinterleave(a, b)
    return even + odd


@routine
def _fold(sums: Quad) -> Vector:
    """The sums of each four neighbouring lanes. Twice over, it totals sixteen vectors."""
    return _pair_sums(_pair_sums(sums[0], sums[1]), _pair_sums(sums[2], sums[3]))


@routine
def _put(to: Pointer, offset: int, value: Vector, add: bool) -> None:
    store(to, offset, value + load(to, offset) if add else value)


@routine
def _store_group(to: Pointer, early: Quad, late: Quad, step: int) -> None:
    store_quad(to, early, step)
    store_quad(pointer(to, 4 * step), late, step)


@routine
def _load_group(source: Pointer) -> tuple[Quad, Quad]:
    return load_quad(source), load_quad(pointer(source, 4 * LANES))


@routine
def _slide(x: Pointer, step: int, part: int, taps: Pointer, length: int) -> tuple[Quad, Quad]:
    """The products for eight windows `step` apart, with `part` taps in each vector.

    Taps `step` apart meet the same samples, one window on: one load serves eight products.
    """
    zero, slices = zeros_like(load_native(taps, 0)), on_stack(_GROUP_VALUES, taps)
    for lane in range(0, LANES, native_lanes(taps)):
        early = late = zero, zero, zero, zero
        row, window = pointer(taps, lane), pointer(x, lane)
        # Past the step, a vector of taps holds zeros.
        for first in range(0, min(step - lane * (part == LANES), length), part):
            a = load_native_quad(pointer(window, first), step)
            b = load_native_quad(pointer(window, first + 4 * step), step)
            k = first
            while True:
                keep_rolled()
                tap = load_native(row, 0)
                early, late = _add_four(early, tap, a), _add_four(late, tap, b)
                k, row = k + step, pointer(row, LANES)
                if k >= length:
                    break
                a = a[1], a[2], a[3], b[0]
                if native_lanes(taps) == LANES:
                    b = b[1], b[2], b[3], load_native(window, k + 7 * step)
                else:  # sixteen registers cannot hold all eight windows beside their sums
                    b = load_native_quad(pointer(window, k + 4 * step), step)
        _store_group(pointer(slices, lane), early, late, np.intp(LANES))
    return _load_group(slices)


@routine
def _decimate(
    to: Pointer, count: int, x: Pointer, factor: int, taps: Pointer, length: int, add: bool
) -> None:
    """to[m] = sum of taps[k] x[m factor + k]. Writes whole vectors, with rubbish past `count`."""
    zero = zeros_like(load(taps, 0))
    for first in range(0, count, LANES):
        quarters = zero, zero, zero, zero
        for m in range(first, first + LANES, GROUP):
            early = late = zero, zero, zero, zero
            if m < count and factor > SHARED:
                early, late = _slide(pointer(x, m * factor), factor, np.intp(LANES), taps, length)
            elif m < count:
                for k in range(0, length, LANES):
                    keep_rolled()
                    window, row = pointer(x, m * factor + k), load(taps, k)
                    early = _add_four(early, row, load_quad(window, factor))
                    late = _add_four(late, row, load_quad(pointer(window, 4 * factor), factor))
            quarters = quarters[2], quarters[3], _fold(early), _fold(late)
        _put(to, first, _fold(quarters), add)


@routine
def _decimate_packed(
    to: Pointer, count: int, x: Pointer, factor: int, taps: Pointer, length: int, add: bool
) -> None:
    """The same for a factor in PACKED, with far fewer lanes to total."""
    for first in range(0, count, GROUP * LANES // factor):
        early, late = _slide(pointer(x, first * factor), np.intp(LANES), factor, taps, length)
        if factor == 2:
            _put(to, first, _pair_sums(early[0], early[1]), add)
            _put(to, first + LANES, _pair_sums(early[2], early[3]), add)
            _put(to, first + 2 * LANES, _pair_sums(late[0], late[1]), add)
            _put(to, first + 3 * LANES, _pair_sums(late[2], late[3]), add)
        else:
            _put(to, first, _fold(early), add)
            _put(to, first + LANES, _fold(late), add)


@routine
def _hold(to: Pointer, kept: Pointer, count: int, factor: int) -> None:
    """Each kept sample `factor` times over."""
    for m in range(count):
        keep_rolled()
        store(to, m * factor, spread(kept[m]))


@routine
def _add_frames(
    early: Quad, late: Quad, x: Pointer, factor: int, step: int, h: Pointer, ages: int, width: int
) -> tuple[Quad, Quad]:
    """One slice of each of eight frames. x is the first's newest sample, held or as kept."""
    if factor > SHARED:
        for age in range(ages):
            keep_rolled()
            taps = load_native(h, age * width)
            early = _add_four(early, taps, _spread_four(pointer(x, -age)))
            late = _add_four(late, taps, _spread_four(pointer(x, 4 - age)))
    else:
        # Four at a time: the addresses of eight frames do not fit in the registers.
        for age in range(ages):
            keep_rolled()
            held = load_native_quad(pointer(x, -age * factor), step)
            early = _add_four(early, load_native(h, age * LANES), held)
        for age in range(ages):
            keep_rolled()
            held = load_native_quad(pointer(x, 4 * step - age * factor), step)
            late = _add_four(late, load_native(h, age * LANES), held)
    return early, late


@routine
def _add_phases(
    early: Quad, late: Quad, x: Pointer, factor: int, h: Pointer, ages: int
) -> tuple[Quad, Quad]:
    """For a factor in PACKED, a vector is one phase of the output, so a load serves every phase."""
    if factor == 2:
        for age in range(ages):
            keep_rolled()
            kept = load_native_quad(pointer(x, -age), np.intp(LANES))
            early = _add_four(early, spread_native(h[age * LANES]), kept)
            late = _add_four(late, spread_native(h[age * LANES + 1]), kept)
    else:
        for age in range(ages):
            keep_rolled()
            taps = _spread_four(pointer(h, age * LANES))
            early = _add_four(early, load_native(x, -age), taps)
            late = _add_four(late, load_native(x, LANES - age), taps)
    return early, late


@routine
def _in_turn(a: Vector, b: Vector, c: Vector, d: Vector) -> Quad:
    """a[0], c[0], a[1], c[1], ..., then the same for b and d."""
    return interleave(a, c) + interleave(b, d)


@routine
def _merge_phases(early: Quad, late: Quad, factor: int) -> tuple[Quad, Quad]:
    if factor == 2:
        first = _in_turn(early[0], early[1], late[0], late[1])
        return first, _in_turn(early[2], early[3], late[2], late[3])
    return _in_turn(*_in_turn(*early)), _in_turn(*_in_turn(*late))


@routine
def _interpolate(
    to: Pointer,
    source: tuple[Pointer, int],
    factor: int,
    step: int,
    routing: tuple[Pointer, int],
    phases: tuple[Pointer, int, int, int],
) -> None:
    """A group of frames, `step` apart. Planes of x are `pitch` apart, and those of h `h_pitch`."""
    (x, pitch), (routes, terms), (h, h_pitch, ages, width) = source, routing, phases
    zero, slices, lanes = zeros_like(load_native(h, 0)), on_stack(_GROUP_VALUES, h), native_lanes(h)
    # Last lanes first: what they write past a frame's end is then written over.
    for lane in range((step - 1) & -lanes, -1, -lanes):
        early = late = zero, zero, zero, zero
        for term in range(terms):
            row = pointer(x, routes[2 * term] * pitch + lane * (factor <= SHARED))
            table = pointer(h, routes[2 * term + 1] * h_pitch)
            if factor in PACKED:
                early, late = _add_phases(early, late, row, factor, table, ages)
            else:
                table = pointer(table, lane)
                early, late = _add_frames(early, late, row, factor, step, table, ages, width)
        _store_group(pointer(slices if factor in PACKED else to, lane), early, late, step)
    if factor in PACKED:
        first, second = _load_group(slices)
        first, second = _merge_phases(first, second, factor)
        _store_group(to, first, second, step)


@bare_kernel
def run_multirate(
    x: np.ndarray,
    y: np.ndarray,
    position: int,
    plan: np.ndarray,
    routes: np.ndarray,
    taps: np.ndarray,
    rows: np.ndarray,
    frames: np.ndarray,
) -> None:
    """Filter x into y, when `position` samples have gone before. Moves the history's end."""
    mode = flush_subnormals()
    end, factor, tile, keep, room = plan[0], plan[1], plan[2], plan[3], plan[4]
    length, ages, g_terms, kept_at, held_at = plan[5], plan[6], plan[7], plan[8], plan[9]
    inputs, outputs, unit = x.shape[1], y.shape[1], np.intp(1)
    pitch, h_pitch, width = rows.shape[1], taps.shape[1], (factor + LANES - 1) & -LANES
    h, each = pointer(taps, h_pitch - ages * width), max(1, LANES // factor)
    step, holds = each * factor, factor <= SHARED and factor not in PACKED
    done, phase = 0, position % factor
    while done < len(x):
        count = min(tile - phase, len(x) - done)
        # In the middle of a long block of one plane, x is its own history.
        in_place = inputs == 1 and done >= keep and done + count + len(frames) <= len(x)
        if in_place:
            end = room  # the next tile to need `rows` starts them afresh
        elif end + count > room:
            for plane in range(inputs):
                row = pointer(rows, plane * pitch)
                in_x = inputs == 1 and done >= keep
                past = pointer(x, done - keep) if in_x else pointer(row, end - keep)
                _copy(row, unit, past, unit, keep)
            end = keep
        for plane in range(0 if in_place else inputs):
            row = pointer(rows, plane * pitch + end)
            _copy(row, unit, pointer(x, done * inputs + plane), inputs, count)
        now = pointer(x, done) if in_place else pointer(rows, end)

        wait = factor - phase if phase else 0
        new = (count - wait + factor - 1) // factor
        for plane in range(outputs):
            kept = pointer(rows, plane * pitch + kept_at)
            for term in range(g_terms):
                oldest = pointer(now, routes[plane, term, 0] * pitch + wait + 1 - length)
                to, g = pointer(kept, ages), pointer(taps, routes[plane, term, 1] * h_pitch)
                if factor in PACKED:
                    _decimate_packed(to, new, oldest, factor, g, length, term > 0)
                else:
                    _decimate(to, new, oldest, factor, g, length, term > 0)
            if holds:
                _hold(pointer(rows, plane * pitch + held_at), kept, ages + new, factor)

        for plane in range(outputs):
            newest, terms = ages - 1 if phase else ages, routes.shape[1] - g_terms
            route = pointer(routes, (plane * routes.shape[1] + g_terms) * 2)
            for start in range(-phase, count, GROUP * step):
                source = pointer(rows, held_at + newest * factor if holds else kept_at + newest)
                reach = done + start + (GROUP - 1) * step + width
                fits = outputs == 1 and start >= 0 and reach <= len(y)  # so it needs no copy
                to = pointer(y, done + start) if fits else pointer(frames, 0)
                phases = h, h_pitch, ages, width
                _interpolate(to, (source, pitch), factor, step, (route, terms), phases)
                if not fits:
                    first, last = max(start, 0), min(start + GROUP * step, count)
                    target = pointer(y, (done + first) * outputs + plane)
                    _copy(target, outputs, pointer(to, first - start), unit, last - first)
                newest += GROUP * each
        for plane in range(outputs):
            kept = pointer(rows, plane * pitch + kept_at)
            _copy(kept, unit, pointer(kept, new), unit, ages)
        done, end, phase = done + count, end + count, (phase + count) % factor
    plan[0] = end
    restore_subnormals(mode)
