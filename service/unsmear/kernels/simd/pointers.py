"""Pointers, as in `vectors`, that save Python making a view or passing a scratch array."""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def floats_of(typing: Any, array: Any) -> Any:
    """The floats of a C-contiguous array: two for each element, if it is complex."""
    result = types.CPointer(getattr(array.dtype, "underlying_float", array.dtype))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.bitcast(data, context.get_value_type(result))

    return result(array), emit


@intrinsic
def floats_each(typing: Any, array: Any) -> Any:
    """How many floats an element has, as a constant."""
    count = 2 if isinstance(array.dtype, types.Complex) else 1
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic(prefer_literal=True)
def on_stack(typing: Any, count: Any, like: Any) -> Any:
    """Room for a constant `count` of elements like those of an array or a pointer."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.goto_entry_block():
            room = builder.alloca(context.get_data_type(like.dtype), count.literal_value)
        room.align = 64
        return room

    return types.CPointer(like.dtype)(count, like), emit
