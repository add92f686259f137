"""The loop over a table of kernel calls. It calls by address, so a new table compiles nothing.

A row holds a call's arguments as the processor takes them: doubles, then 64-bit words. A C caller
may pass more of those than the callee reads, so a few fixed sizes of call serve every kernel.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from unsmear.kernels.jit import bare_kernel, cgutils
from unsmear.kernels.simd.vectors import Pointer, pointer, routine

#: A row: the kernel; whether a result of 0 stops the table; the sum of its results; the samples it
#: has been given; and the span of those in which it is called.
ADDRESS, IS_CHECK, TOTAL, ELAPSED, FIRST, LAST, WORD_COUNT, PATCH_COUNT = range(8)
#: A patch sets one word before each call, to `a * count + b * elapsed + c`: (word, a, b, c).
MOST_DOUBLES, MOST_PATCHES, MOST_WORDS = 8, 12, 160
DOUBLES = 8
PATCHES = DOUBLES + MOST_DOUBLES
WORDS = PATCHES + 4 * MOST_PATCHES
ROW = WORDS + MOST_WORDS
_WORD = ir.IntType(64)


def reader_of(kind: Any) -> Any:
    """An intrinsic that takes an address as a pointer or a record of this `kind`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return intrinsic(lambda typing, address: (kind(types.int64), emit))


words_at = reader_of(types.CPointer(types.int64))


def _caller(words: int, doubles: int) -> Any:
    def define(typing: Any, row: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def entry(index: int) -> Any:
                return builder.load(builder.gep(args[0], [_WORD(index)]))

            result, exception = (cgutils.alloca_once(builder, _WORD) for _ in range(2))
            builder.store(_WORD(0), result)
            given = [result, exception, *map(entry, range(WORDS, WORDS + words))]
            given += [builder.bitcast(entry(DOUBLES + k), ir.DoubleType()) for k in range(doubles)]
            kind = ir.FunctionType(ir.IntType(32), [each.type for each in given])
            builder.call(builder.inttoptr(entry(ADDRESS), kind.as_pointer()), given)
            return builder.load(result)

        return types.int64(row), emit

    return intrinsic(define)


_call_few, _call_some, _call_all = (_caller(n, MOST_DOUBLES) for n in (28, 64, MOST_WORDS))


@routine
def run_rows(table: Pointer, rows: int, count: int) -> int:
    """Make each call on `count` samples. Returns the row whose check failed, or `rows`."""
    for index in range(rows):
        row = pointer(table, index * ROW)
        elapsed = row[ELAPSED]
        if row[FIRST] < elapsed + count and elapsed < row[LAST]:
            for k in range(PATCHES, PATCHES + 4 * row[PATCH_COUNT], 4):
                row[WORDS + row[k]] = row[k + 1] * count + row[k + 2] * elapsed + row[k + 3]
            if row[WORD_COUNT] <= 28:
                result = _call_few(row)
            elif row[WORD_COUNT] <= 64:
                result = _call_some(row)
            else:
                result = _call_all(row)
            if row[IS_CHECK] and not result & 1:
                return index
            row[TOTAL] += result
        row[ELAPSED] = elapsed + count
    return rows


@bare_kernel
def run_table(table: np.ndarray, count: int) -> int:
    return run_rows(pointer(table, 0), len(table), count)
