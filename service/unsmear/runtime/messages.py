"""Messages between the supervisor and a stage: JSON, with each array in a frame of its own."""

import itertools
import json
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

CALL = {"id": int, "method": str, "params": dict}
FROM_STAGE: tuple[dict[str, type], ...] = (
    {"event": str, "details": dict},
    {"id": int, "result": object},
    {"id": int, "error": str, "refused": bool},
)


def pack(message: Any) -> list[bytes]:
    arrays: list[bytes] = []

    def stand_in(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays.append(value.tobytes())
            return {"\0array": [len(arrays), value.dtype.str, value.shape]}
        if isinstance(value, complex):
            return {"\0complex": [value.real, value.imag]}
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, Path):
            return str(value)
        raise TypeError(f"a {type(value).__name__} cannot be sent to another process")

    return [json.dumps(message, default=stand_in).encode(), *arrays]


def unpack(parts: Sequence[bytes]) -> Any:
    def restore(value: dict[str, Any]) -> Any:
        if "\0array" in value:
            index, dtype, shape = value["\0array"]
            return np.frombuffer(parts[index], dtype).reshape(shape).copy()
        return complex(*value["\0complex"]) if "\0complex" in value else value

    return json.loads(parts[0], object_hook=restore)


def pack_whole(message: Any) -> bytes:
    """As one run of bytes: a count of parts, their sizes, then the parts."""
    parts = pack(message)
    return b"".join([struct.pack(f"<I{len(parts)}Q", len(parts), *map(len, parts)), *parts])


def split_whole(whole: bytes) -> list[bytes]:
    """The parts that `pack_whole` joined, or none if it is damaged."""
    try:
        (count,) = struct.unpack_from("<I", whole)
        sizes = struct.unpack_from(f"<{count}Q", whole, 4)
    except struct.error:
        return []
    edges = list(itertools.accumulate(sizes, initial=4 + 8 * count))
    return [whole[a:b] for a, b in itertools.pairwise(edges)] if edges[-1] == len(whole) else []


def read_whole(file: IO[bytes]) -> Any:
    """The next message that `pack_whole` wrote to a file or pipe; `EOFError` if it is cut short."""

    def read(size: int) -> bytes:
        if len(data := file.read(size)) < size:
            raise EOFError
        return data

    (count,) = struct.unpack("<I", read(4))
    return unpack([read(size) for size in struct.unpack(f"<{count}Q", read(8 * count))])


def read_message(parts: Sequence[bytes], *forms: Mapping[str, type]) -> dict[str, Any] | None:
    """A message that has the keys and types of one of `forms`; None if it is damaged."""
    try:
        message = unpack(parts)
        for form in forms:
            if all(key in message and isinstance(message[key], form[key]) for key in form):
                return message
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError, SyntaxError):
        pass
    return None
