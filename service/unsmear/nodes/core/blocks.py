"""Checking and converting the arrays that users pass to `process`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from unsmear.errors import InputError
from unsmear.nodes.core.stream import Stream


def as_block(x: ArrayLike) -> np.ndarray:
    """Shaped `(samples, channels)`."""
    try:
        block = np.asarray(x)
    except ValueError:
        raise InputError("a block's rows differ in length; give each one value a channel") from None
    block = block[:, None] if block.ndim == 1 else block
    if block.ndim != 2 or block.shape[1] == 0 or block.dtype.kind not in "biufc":
        raise InputError(
            f"a block is numbers shaped (samples,) or (samples, channels), "
            f"not {block.dtype} shaped {block.shape}"
        )
    return block


def is_double(block: np.ndarray, precision: str | None) -> bool:
    return precision == "double" if precision else block.dtype.char not in "efF"


def shaped_like(x: ArrayLike, y: np.ndarray) -> np.ndarray:
    return y[:, 0] if y.shape[1] == 1 and np.ndim(x) == 1 else y


def converted(blocks: list[np.ndarray], streams: Sequence[Stream]) -> list[np.ndarray]:
    remedy = "call reset() to start another kind of stream"
    if len(blocks) != len(streams):
        raise InputError(f"earlier blocks came with {len(streams)} input(s); {remedy}")
    for x, stream in zip(blocks, streams, strict=True):
        if x.shape[1] != stream.channels:
            raise InputError(f"{x.shape[1]} channel(s) after {stream.channels}; {remedy}")
        if x.dtype.kind == "c" and not stream.is_complex:
            raise InputError(f"a complex block after real ones; {remedy}")
    with np.errstate(over="ignore"):
        return [
            np.require(x, s.dtype, ("C", "A", "W")) for x, s in zip(blocks, streams, strict=True)
        ]
