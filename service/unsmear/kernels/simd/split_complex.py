"""Split-complex SIMD vectors, so that a kernel is written once for real and complex samples.

`Planes` is a pointer for each part of the samples, and `Samples` a vector for each part: one if
they are real, two if complex. A single sample is an ordinary number.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types

from unsmear.kernels.simd.reductions import add_lanes, call, emitted, shuffled
from unsmear.kernels.simd.vectors import LANES, VectorType

Planes = Any
Samples = Any


def _part(number: Any) -> Any:
    return getattr(number, "underlying_float", number)


def _each_part(number: Any, kind: Any) -> Any:
    return types.UniTuple(kind(_part(number)), 1 + isinstance(number, types.Complex))


def _number(parts: Any, *_: Any) -> Any:
    part = parts.dtype.dtype
    return part if len(parts) == 1 else getattr(types, f"complex{2 * part.bitwidth}")


def _first(kind: Any, *_: Any) -> Any:
    return kind


def _nothing(*_: Any) -> Any:
    return types.void


def _split(builder: Any, number: Any) -> list[Any]:
    count = len(getattr(number.type, "elements", ()))
    return [builder.extract_value(number, part) for part in range(count)] or [number]


def _vector_at(builder: Any, plane: Any, at: Any) -> Any:
    address = builder.gep(plane, [at])
    return builder.bitcast(address, ir.VectorType(plane.type.pointee, LANES).as_pointer())


def _add_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    return call(builder, "fmuladd", a, b, total)


@emitted(lambda block: types.CPointer(_part(block.dtype)))
def parts_of(builder: Any, samples: Any) -> Any:
    """A pointer to samples, as one to their parts."""
    part = getattr(samples.type.pointee, "elements", [samples.type.pointee])[0]
    return builder.bitcast(samples, part.as_pointer())


@emitted(lambda like, *_: _each_part(like.dtype, types.CPointer))
def planes(builder: Any, like: Any, start: Any, apart: Any) -> Any:
    """For samples such as `like` points to: real parts at `start`, and any others `apart` on."""
    is_complex = hasattr(like.type.pointee, "elements")
    return [start, builder.gep(start, [apart])][: 1 + is_complex]


@emitted(_first)
def moved(builder: Any, line: Planes, by: Any) -> Any:
    return [builder.gep(plane, [by]) for plane in line]


@emitted(_number)
def sample(builder: Any, line: Planes, at: Any) -> Any:
    return [builder.load(builder.gep(plane, [at])) for plane in line]


@emitted(_nothing)
def set_sample(builder: Any, line: Planes, at: Any, number: Any) -> None:
    for plane, part in zip(line, _split(builder, number), strict=True):
        builder.store(part, builder.gep(plane, [at]))


@emitted(_number)
def sample_like(builder: Any, line: Planes, real: Any, imaginary: Any) -> Any:
    """A sample of the type that `line` holds."""
    kind = line[0].type.pointee
    parts = (real, imaginary)[: len(line)]
    return [part if part.type == kind else builder.fptrunc(part, kind) for part in parts]


@emitted(lambda line, _: types.UniTuple(VectorType(line.dtype.dtype), len(line)))
def fetch(builder: Any, line: Planes, at: Any) -> Any:
    return [builder.load(_vector_at(builder, plane, at), align=4) for plane in line]


@emitted(_nothing)
def put(builder: Any, line: Planes, at: Any, samples: Samples) -> None:
    for plane, part in zip(line, samples, strict=True):
        builder.store(part, _vector_at(builder, plane, at), align=4)


@emitted(lambda number: _each_part(number, VectorType))
def repeated(builder: Any, number: Any) -> Any:
    """One sample in every lane."""
    vectors = []
    for part in _split(builder, number):
        blank = ir.VectorType(part.type, LANES)(None)
        first = builder.insert_element(blank, part, ir.IntType(32)(0))
        vectors.append(shuffled(builder, first, [0] * LANES))
    return vectors


@emitted(_first)
def silence_like(builder: Any, a: Samples) -> Any:
    return [part.type(None) for part in a]


@emitted(_number)
def first_lane(builder: Any, a: Samples) -> Any:
    return [builder.extract_element(part, ir.IntType(32)(0)) for part in a]


@emitted(_first)
def advanced(builder: Any, a: Samples) -> Any:
    """Every lane moved down by one; the first goes round to the end."""
    return [shuffled(builder, part, [*range(1, LANES), 0]) for part in a]


@emitted(_first)
def leading(builder: Any, a: Samples, count: Any) -> Any:
    """The first `count` lanes, and zeros in any others."""
    index = ir.VectorType(ir.IntType(32), LANES)
    limit = builder.insert_element(index(None), builder.trunc(count, index.element), count.type(0))
    kept = builder.icmp_signed(
        "<", index(list(range(LANES))), shuffled(builder, limit, [0] * LANES)
    )
    return [builder.select(kept, part, part.type(None)) for part in a]


@emitted(_number)
def total(builder: Any, a: Samples) -> Any:
    return [add_lanes(builder, part) for part in a]


@emitted(_first)
def plus(builder: Any, a: Samples, b: Samples) -> Any:
    return list(map(builder.fadd, a, b))


@emitted(_first)
def scaled(builder: Any, a: Samples, factors: Any) -> Any:
    return [builder.fmul(part, factors) for part in a]


@emitted(_first)
def conjugate(builder: Any, a: Samples) -> Any:
    return [a[0], *map(builder.fneg, a[1:])]


@emitted(_first)
def plus_scaled(builder: Any, start: Samples, a: Samples, factors: Any) -> Any:
    return [_add_product(builder, s, part, factors) for s, part in zip(start, a, strict=True)]


@emitted(_first)
def negative(builder: Any, a: Samples) -> Any:
    return list(map(builder.fneg, a))


@emitted(_first)
def plus_product(builder: Any, start: Samples, a: Samples, b: Samples) -> Any:
    result = [_add_product(builder, s, a[0], part) for s, part in zip(start, b, strict=True)]
    if len(a) == 2:
        result[0] = _add_product(builder, result[0], builder.fneg(a[1]), b[1])
        result[1] = _add_product(builder, result[1], a[1], b[0])
    return result


@emitted(lambda a: a.dtype)
def power(builder: Any, a: Samples) -> Any:
    squares = builder.fmul(a[0], a[0])
    return squares if len(a) == 1 else _add_product(builder, squares, a[1], a[1])


@emitted(lambda a: a.dtype)
def size(builder: Any, a: Samples) -> Any:
    """|real| + |imaginary|, which unlike the power cannot underflow."""
    return functools.reduce(builder.fadd, [call(builder, "fabs", part) for part in a])


@emitted(lambda a: types.UniTuple(VectorType(types.float64), len(a)))
def widened(builder: Any, a: Samples) -> Any:
    wide = ir.VectorType(ir.DoubleType(), LANES)
    return [part if part.type == wide else builder.fpext(part, wide) for part in a]


@emitted(_first)
def scaled_error(builder: Any, target: Any, estimate: Any, gain: Any) -> Any:
    """gain (target - estimate) for single samples, in one operation once the estimate is known."""
    pairs = zip(_split(builder, target), _split(builder, estimate), strict=True)
    return [_add_product(builder, builder.fmul(gain, d), builder.fneg(gain), y) for d, y in pairs]


def _packed_at(builder: Any, samples: Any, at: Any) -> tuple[Any, int]:
    parts = getattr(samples.type.pointee, "elements", [samples.type.pointee])
    vector = ir.VectorType(parts[0], len(parts) * LANES)
    return builder.bitcast(builder.gep(samples, [at]), vector.as_pointer()), len(parts)


@emitted(lambda samples, _: _each_part(samples.dtype, VectorType))
def unpacked(builder: Any, samples: Any, at: Any) -> Any:
    """From an ordinary array, in which the parts alternate."""
    address, parts = _packed_at(builder, samples, at)
    both = builder.load(address, align=4)
    return [shuffled(builder, both, range(part, parts * LANES, parts)) for part in range(parts)]


@emitted(_nothing)
def pack(builder: Any, samples: Any, at: Any, a: Samples) -> None:
    address, parts = _packed_at(builder, samples, at)
    order = [part * LANES + lane for lane in range(LANES) for part in range(parts)]
    mask = ir.VectorType(ir.IntType(32), len(order))(order)
    builder.store(builder.shuffle_vector(a[0], a[-1], mask), address, align=4)
