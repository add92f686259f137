"""Bare samples as bytes: little-endian, channels interleaved, I before Q, and no header.

A b-bit integer k stands for k / 2^(b-1); `uint8` has its zero at 128.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

EncodingName = Literal[
    "float32",
    "float64",
    "complex64",
    "complex128",
    "uint8",
    "int8",
    "int16",
    "int24",
    "int32",
    "complex_uint8",
    "complex_int8",
    "complex_int16",
]


@dataclass(frozen=True)
class Encoding:
    #: Of one real number: `f`, `i` or `u`, and its bytes.
    kind: str
    width: int
    is_complex: bool = False

    @property
    def size(self) -> int:
        """The bytes in one channel of one sample."""
        return self.width * (1 + self.is_complex)

    @property
    def _full_scale(self) -> int:
        return 2 ** (8 * self.width - 1)

    @property
    def _stored(self) -> str:
        return f"<{self.kind}{4 if self.width == 3 else self.width}"

    def decode(self, data: bytes | memoryview, channels: int) -> np.ndarray:
        """`(samples, channels)` floats that lose nothing. They may be a view of `data`."""
        if self.width == 3:
            padded = np.zeros((len(data) // 3, 4), np.uint8)
            padded[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
            x = padded.view("<i4").ravel() >> 8
        else:
            x = np.frombuffer(data, self._stored)
        if self.kind != "f":
            x = x.astype(np.float64 if self.width == 4 else np.float32)
            x *= 1 / self._full_scale
            if self.kind == "u":
                x -= 1
        return (x.view(f"<c{2 * x.itemsize}") if self.is_complex else x).reshape(-1, channels)

    def encode(self, x: np.ndarray) -> tuple[bytes, int]:
        """The bytes, and how many numbers were beyond ±1 in an encoding that clips there."""
        if self.is_complex:
            x = np.ascontiguousarray(x, np.result_type(x, np.complex64))
            x = x.view(x.real.dtype)
        if self.kind == "f":
            return x.astype(self._stored, copy=False).tobytes(), 0
        clipped, top = int(np.count_nonzero(np.abs(x) > 1)), self._full_scale
        steps = np.rint(np.multiply(x, top, dtype=np.float64)).clip(-top, top - 1)
        stored = (steps + top if self.kind == "u" else steps).astype(self._stored, order="C")
        if self.width == 3:
            stored = stored.view(np.uint8).reshape(-1, 4)[:, :3]
        return stored.tobytes(), clipped


ENCODINGS = {
    "float32": Encoding("f", 4),
    "float64": Encoding("f", 8),
    "complex64": Encoding("f", 4, True),
    "complex128": Encoding("f", 8, True),
    "uint8": Encoding("u", 1),
    "int8": Encoding("i", 1),
    "int16": Encoding("i", 2),
    "int24": Encoding("i", 3),
    "int32": Encoding("i", 4),
    "complex_uint8": Encoding("u", 1, True),
    "complex_int8": Encoding("i", 1, True),
    "complex_int16": Encoding("i", 2, True),
}


class Unpacker:
    """Turns bytes into samples, wherever the pieces were cut."""

    def __init__(self, encoding: Encoding, channels: int) -> None:
        self._encoding, self._channels = encoding, channels
        self._rest = b""

    def feed(self, data: bytes | memoryview) -> np.ndarray:
        view = memoryview(self._rest + data if self._rest else data)
        whole = len(view) - len(view) % (self._encoding.size * self._channels)
        self._rest = bytes(view[whole:])
        return self._encoding.decode(view[:whole], self._channels)

    def drop_rest(self) -> int:
        """Forget an unfinished sample, and return how many bytes of it had come."""
        rest, self._rest = self._rest, b""
        return len(rest)
