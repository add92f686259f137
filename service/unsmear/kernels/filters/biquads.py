"""Biquad cascade: real second-order sections in direct form I, in double precision.

A vector holds `width` columns of LANES / width sections: a rank. At each step the outputs move
`width` lanes down, into the next section, and new input enters at the top. So each section is one
sample behind the section before, and a rank of them takes the time of one.

    coefficients  (ranks, 5, LANES)              b0, b1, b2, a1, a2
    states        (groups + 1, ranks, 4, LANES)  the last two inputs, then the last two outputs, for
                                                 each group of `width` columns; the last is scratch
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from unsmear.kernels.jit import bare_kernel, cgutils, vector_bytes
from unsmear.kernels.simd.pointers import on_stack
from unsmear.kernels.simd.subnormals import flush_subnormals, restore_subnormals
from unsmear.kernels.simd.vectors import (
    LANES,
    Pointer,
    add_product,
    copy_vectors,
    loader,
    pointer,
    routine,
    shuffle,
    store,
    subtract_product,
)

WIDTHS = [2**power for power in range(LANES.bit_length())]
#: Values that pass through one rank before the next takes them.
_CHUNK = 64 * LANES
_CHUNK_AND_MARGINS = _CHUNK + 2 * LANES
#: Without AVX-512 a rank's state does not fit in the registers, so it runs a half at a time.
_PART = LANES if vector_bytes() == 64 else LANES // 2
load = loader(lambda dtype: _PART)


@intrinsic
def _move_down(typing: Any, vector: Any, leaving: Any, entering: Any, width: Any) -> Any:
    """Store the lowest `width` lanes, move the others down, and load the top ones."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        old = args[0]
        result = cgutils.alloca_once_value(builder, old)
        for count in WIDTHS:  # a shuffle is fast only if its lanes are constants
            with builder.if_then(builder.icmp_signed("==", args[3], args[3].type(count))):
                count = min(count, _PART)
                part = ir.VectorType(old.type.element, count).as_pointer()
                lowest = shuffle(builder, old, old, range(count))
                builder.store(lowest, builder.bitcast(args[1], part), align=8)
                new = builder.load(builder.bitcast(args[2], part), align=8)
                new = shuffle(builder, new, new, [lane % count for lane in range(_PART)])
                builder.store(shuffle(builder, old, new, range(count, count + _PART)), result)
        return builder.load(result)

    return vector(vector, leaving, entering, types.intp), emit


@routine
def _run_part(work: Pointer, count: int, width: int, row: Pointer, state: Pointer) -> None:
    """Filter `count` values in place. Each pointer is to the part's first lane."""
    entry = max(width, _PART) - LANES
    b0, b1, b2 = load(row, 0), load(row, LANES), load(row, 2 * LANES)
    a1, a2 = load(row, 3 * LANES), load(row, 4 * LANES)
    x1, x2 = load(state, 0), load(state, LANES)
    y1, y2 = load(state, 2 * LANES), load(state, 3 * LANES)
    # The steps past `count` only bring out what is on its way, and leave no trace in the state.
    for at in range(0, count + LANES, width):
        if at == count:
            store(state, 0, x1)
            store(state, LANES, x2)
            store(state, 2 * LANES, y1)
            store(state, 3 * LANES, y2)
        x0 = _move_down(y1, pointer(work, at - LANES), pointer(work, at + entry), width)
        # The newest values come last: they are all that a step has to wait for.
        older = subtract_product(add_product(b2 * x2, b1, x1), a2, y2)
        if width >= LANES // 2:  # x0 is a whole register, so it comes with no shuffle
            y0 = subtract_product(add_product(older, b0, x0), a1, y1)
        else:
            y0 = add_product(subtract_product(older, a1, y1), b0, x0)
        x1, x2, y1, y2 = x0, x1, y0, y1


@routine
def _copy_rows(
    to: Pointer, to_step: int, source: Pointer, step: int, rows: int, columns: int
) -> None:
    if to_step == step == columns:
        rows, columns = 1, rows * columns
    if columns >= LANES:
        for row in range(rows):
            for i in range(columns):
                to[row * to_step + i] = source[row * step + i]
    else:
        for i in range(columns):
            for row in range(rows):
                to[row * to_step + i] = source[row * step + i]


@bare_kernel
def run_biquads(
    x: np.ndarray,
    y: np.ndarray,
    coefficients: np.ndarray,
    states: np.ndarray,
    width: int,
    limit: float,
) -> int:
    """Filter x into y. Returns how many outputs were past `limit`."""
    mode = flush_subnormals()
    columns, ranks, groups = x.shape[1], len(coefficients), len(states) - 1
    held = ranks * 4 * LANES
    work = pointer(on_stack(_CHUNK_AND_MARGINS, states), LANES)
    spare, overflows = pointer(states, groups * held), 0
    for group in range(groups):
        state, used = pointer(states, group * held), min(width, columns - group * width)
        start, careful_until = 0, 0
        while start < len(x):
            size = 1 if start < careful_until else min(_CHUNK // width, len(x) - start)
            offset, count = start * columns + group * width, size * width
            for i in range(0 if used < width else count, count + LANES):
                work[i] = 0.0
            _copy_rows(work, width, pointer(x, offset), columns, size, used)
            copy_vectors(spare, state, held)
            for rank in range(ranks):
                for lane in range(LANES - _PART, -1, -_PART):
                    row = pointer(coefficients, rank * 5 * LANES + lane)
                    own = pointer(state, rank * 4 * LANES + lane)
                    _run_part(pointer(work, lane), count, width, row, own)
            sound = True
            for i in range(count):
                sound &= abs(work[i]) <= limit
            if not sound and size > 1:
                # Again a sample at a time, so that the restart does not depend on the blocks.
                copy_vectors(state, spare, held)
                careful_until = start + size
                continue
            for column in range(0 if sound else used):
                if not abs(work[column]) <= limit:
                    overflows += 1
                    work[column] = 0.0
                    for i in range(column, held, width):
                        state[i] = 0.0
            _copy_rows(pointer(y, offset), columns, work, width, size, used)
            start += size
    restore_subnormals(mode)
    return overflows
