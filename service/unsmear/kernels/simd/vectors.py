"""SIMD vectors of LANES floats, and pointers, for kernels that LLVM would not vectorise alone.

LLVM maps a vector on to whatever registers the processor has. Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from unsmear.kernels.jit import cgutils

LANES = 16
_CACHE_LINE = 64

#: The address of a float, from `pointer`. Index it as in C. It does not keep an array alive: numba
#: frees one that a kernel made as soon as its name is last used.
Pointer = Any
#: LANES floats, from `load` or `spread`. Has +, - and *.
Vector = Any
Quad = tuple[Vector, Vector, Vector, Vector]


def routine(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. It compiles faster than a kernel, and into its caller."""
    return register_jitable(error_model="numpy", forceinline=True)(function)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, with every page already in memory."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.full(size + _CACHE_LINE, 0, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


class VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"vector({dtype} x {LANES})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def shuffle(builder: Any, a: Any, b: Any, lanes: Iterable[int]) -> Any:
    """Emits the choice of `lanes` from a and b, laid end to end."""
    order = list(lanes)
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(order))


def _vector_address(builder: Any, start: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())


@intrinsic
def pointer(typing: Any, start: Any, offset: Any) -> Any:
    """`offset` elements on from a pointer, or from the start of a C-contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        base = args[0]
        if isinstance(start, types.Array):
            base = context.make_array(start)(context, builder, base).data
        return builder.gep(base, [args[1]])

    return types.CPointer(start.dtype)(start, types.intp), emit


@intrinsic
def load(typing: Any, start: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_vector_address(builder, args[0], args[1], vector), align=4)

    return VectorType(start.dtype)(start, types.intp), emit


@intrinsic
def store(typing: Any, start: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _vector_address(builder, args[0], args[1], args[2].type), align=4)

    return types.void(start, types.intp, VectorType(start.dtype)), emit


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """One float in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        blank = context.get_value_type(signature.return_type)(ir.Undefined)
        first = builder.insert_element(blank, args[0], ir.IntType(32)(0))
        return shuffle(builder, first, blank, [0] * LANES)

    return VectorType(value)(value), emit


@intrinsic
def zeros_like(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, _, args: args[0].type(None)


@routine
def load_quad(source: Pointer, step: int = LANES) -> Quad:
    return load(source, 0), load(source, step), load(source, 2 * step), load(source, 3 * step)


@routine
def store_quad(to: Pointer, quad: Quad, step: int = LANES) -> None:
    store(to, 0, quad[0])
    store(to, step, quad[1])
    store(to, 2 * step, quad[2])
    store(to, 3 * step, quad[3])


@routine
def copy_vectors(to: Pointer, source: Pointer, count: int) -> None:
    """`count` floats, and any more that the last vector holds."""
    for i in range(0, count, LANES):
        store(to, i, load(source, i))


def _multiply_add(negated: bool) -> Any:
    # Spelt out, not left to fastmath, so that every caller rounds in the same way.
    def define(typing: Any, total: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector, name = args[0].type, f"llvm.fmuladd.v{LANES}f{total.dtype.bitwidth}"
            kind = ir.FunctionType(vector, [vector] * 3)
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            factor = builder.fneg(args[1]) if negated else args[1]
            return builder.call(function, [factor, args[2], args[0]])

        return total(total, total, total), emit

    return intrinsic(define)


def _reordering(order: list[int]) -> Any:
    def define(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            halves = order[:LANES], order[LANES:]
            vectors = [shuffle(builder, args[0], args[1], half) for half in halves]
            return context.make_tuple(builder, signature.return_type, vectors)

        return types.UniTuple(a, 2)(a, a), emit

    return intrinsic(define)


def _define_operator(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, _, args: getattr(builder, instruction)(*args)

    overload(operation, strict=False)(
        lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, VectorType) else None
    )


#: (total, a, b) -> total + a * b, and total - a * b.
add_product, subtract_product = _multiply_add(False), _multiply_add(True)
#: (a, b) -> the two vectors that hold a[0], b[0], a[1], b[1], ...; and its inverse.
interleave = _reordering([lane + half for lane in range(LANES) for half in (0, LANES)])
deinterleave = _reordering([*range(0, 2 * LANES, 2), *range(1, 2 * LANES, 2)])
#: As `deinterleave`, but of whole groups of four lanes; and within each such group. Both cost less.
deinterleave_fours = _reordering(
    [four + lane for first in (0, 4) for four in range(first, 2 * LANES, 8) for lane in range(4)]
)
deinterleave_in_fours = _reordering(
    [
        four + lane
        for first in (0, 1)
        for four in range(first, LANES, 4)
        for lane in (0, 2, LANES, LANES + 2)
    ]
)

_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
