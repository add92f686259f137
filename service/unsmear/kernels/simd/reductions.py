"""Horizontal SIMD operations: sums, maxima and comparisons across the lanes of a vector."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from unsmear.kernels.jit import cgutils
from unsmear.kernels.simd.vectors import LANES, Vector, shuffle

_STRIDES = [1 << k for k in range(LANES.bit_length() - 1)]


def emitted(result_of: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """An intrinsic from a function that builds its code, and one from argument to result types.

    Tuples reach the first as lists. It returns a list for a tuple, or for a number's parts.
    """

    def define(build: Callable[..., Any]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [
                cgutils.unpack_tuple(builder, value) if isinstance(kind, types.UniTuple) else value
                for kind, value in zip(signature.args, args, strict=True)
            ]
            result = build(builder, *values)
            if not isinstance(result, list):
                return result
            if isinstance(signature.return_type, types.Float):
                return result[0]
            packed = context.get_value_type(signature.return_type)(ir.Undefined)
            for index, value in enumerate(result):
                packed = builder.insert_value(packed, value, index)
            return packed

        @functools.wraps(build)
        def typed(typing: Any, *kinds: Any) -> Any:
            return result_of(*kinds)(*kinds), emit

        return intrinsic(typed)

    return define


def call(builder: Any, name: str, *args: Any, result: Any = None, **flags: Any) -> Any:
    """One of LLVM's own functions, of floats or of vectors."""
    last = args[-1].type
    kind = ir.FunctionType(result or last, [arg.type for arg in args])
    is_vector = isinstance(last, ir.VectorType)
    suffix = f"v{LANES}{last.element.intrinsic_name}" if is_vector else last.intrinsic_name
    name = f"llvm.{name}.{suffix}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **flags)


def shuffled(builder: Any, vector: Any, lanes: Iterable[int]) -> Any:
    """Lanes past the vector's end are zero."""
    return shuffle(builder, vector, vector.type(None), lanes)


def add_lanes(builder: Any, vector: Any) -> Any:
    kind = vector.type.element
    return call(
        builder, "vector.reduce.fadd", kind(-0.0), vector, result=kind, fastmath=["reassoc"]
    )


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _bits(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    return builder.bitcast(builder.fcmp_ordered(comparison, a, b), ir.IntType(LANES))


@emitted(lambda value: value)
def largest_like(builder: Any, value: Any) -> Any:
    """`np.finfo` in a cached kernel would have numba import scipy.linalg at every start."""
    return value.type(float(np.finfo("f4" if value.type == ir.FloatType() else "f8").max))


@emitted(lambda vector: vector.dtype)
def lane_sum(builder: Any, vector: Vector) -> Any:
    return add_lanes(builder, vector)


@emitted(lambda vector: vector.dtype)
def lane_max(builder: Any, vector: Vector) -> Any:
    for stride in reversed(_STRIDES):
        other = shuffled(builder, vector, (lane ^ stride for lane in range(LANES)))
        vector = _larger(builder, vector, other)
    return builder.extract_element(vector, ir.IntType(32)(0))


@emitted(lambda vector: vector.dtype)
def last_lane(builder: Any, vector: Vector) -> Any:
    return builder.extract_element(vector, ir.IntType(32)(LANES - 1))


@emitted(lambda vector: vector)
def running_sum(builder: Any, vector: Vector) -> Any:
    """Each lane plus all those before it."""
    for stride in _STRIDES:
        earlier = shuffled(builder, vector, [*[LANES] * stride, *range(LANES - stride)])
        vector = builder.fadd(vector, earlier)
    return vector


@emitted(lambda a, b: a)
def larger(builder: Any, a: Vector, b: Vector) -> Any:
    return _larger(builder, a, b)


@emitted(lambda a, b: a)
def quotient(builder: Any, a: Vector, b: Vector) -> Any:
    return builder.fdiv(a, b)


@emitted(lambda a, b, value: value)
def where_below(builder: Any, a: Vector, b: Vector, value: Vector) -> Any:
    """`value` in the lanes where a < b, and zero in the others."""
    return builder.select(builder.fcmp_ordered("<", a, b), value, value.type(None))


@emitted(lambda a, b: types.boolean)
def all_within(builder: Any, a: Vector, b: Vector) -> Any:
    """Whether a <= b in every lane, which a NaN makes false."""
    return builder.icmp_signed("==", _bits(builder, "<=", a, b), ir.IntType(LANES)(-1))


@emitted(lambda a, b: types.int64)
def count_below(builder: Any, a: Vector, b: Vector) -> Any:
    return builder.zext(builder.ctpop(_bits(builder, "<", a, b)), ir.IntType(64))
