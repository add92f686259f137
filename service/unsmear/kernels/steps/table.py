"""Laying kernel calls out as the table that `runner` takes."""

import struct
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from unsmear.kernels import jit
from unsmear.kernels.steps import runner

FOREVER = 2**62


class Block(NamedTuple):
    """An argument whose first axis is cut to the samples in hand."""

    array: np.ndarray


class Position(NamedTuple):
    """An argument that starts at `first`, and grows by `each` for every sample."""

    first: int
    each: int = 1


class Call(NamedTuple):
    kernel: Any
    #: Arrays, `Block`s, `Position`s, ints, floats, and tuples of those. An array comes first.
    arguments: tuple[Any, ...]
    #: The table stops here if the kernel returns False.
    is_check: bool = False
    #: It is made only for blocks that touch this span of samples.
    span: tuple[int, int] = (0, FOREVER)


_addresses: dict[tuple[Any, ...], int] = {}


def table_of(calls: Sequence[Call], may_compile: bool) -> np.ndarray | None:
    """None if a kernel is not compiled. The caller must keep the arrays of `calls` alive."""
    table = np.zeros((len(calls), runner.ROW), np.int64)
    for row, call in zip(table, calls, strict=True):
        words, doubles, patches, form = list[int](), list[int](), list[int](), [call.kernel]
        _flatten(call.arguments, words, doubles, patches, form)
        address = _addresses.get(key := tuple(form))
        address = address or jit.address_of(call.kernel, _plain(call.arguments), may_compile)
        if not address:
            return None
        _addresses[key] = address
        assert len(doubles) <= runner.MOST_DOUBLES and len(patches) <= 4 * runner.MOST_PATCHES
        row[: runner.DOUBLES] = (
            address,
            call.is_check,
            0,
            0,
            *call.span,
            len(words),
            len(patches) // 4,
        )
        for start, part in (
            (runner.DOUBLES, doubles),
            (runner.PATCHES, patches),
            (runner.WORDS, words),
        ):
            row[start : start + len(part)] = part
    return table


def _flatten(
    arguments: tuple[Any, ...],
    words: list[int],
    doubles: list[int],
    patches: list[int],
    form: list[Any],
) -> None:
    for each in arguments:
        if isinstance(each, Position):
            patches += len(words), 0, each.each, each.first
            each = 0
        elif isinstance(each, Block):
            each, at = each.array, len(words)
            patches += at + 2, each.size // len(each), 0, 0, at + 5, 1, 0, 0
        if isinstance(each, np.ndarray):
            words += jit.words_of(each)
            form.append((each.dtype, each.ndim, each.flags.c_contiguous, each.flags.writeable))
            continue
        form.append(type(each))
        if isinstance(each, tuple):
            _flatten(each, words, doubles, patches, form)
        elif isinstance(each, float):
            # Windows passes it in its place among the words, and other systems in a register.
            bits = struct.unpack("q", struct.pack("d", each))
            (words if sys.platform == "win32" else doubles).extend(bits)
        else:
            assert type(each) is int, "other types are narrower than a word"
            words.append(each)


def _plain(argument: Any) -> Any:
    if isinstance(argument, Block | Position):
        return argument[0]
    return tuple(map(_plain, argument)) if isinstance(argument, tuple) else argument
