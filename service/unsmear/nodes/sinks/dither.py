"""Triangular (TPDF) dither, for sinks that round to integers."""

import re
from typing import Any

import numpy as np

from unsmear.errors import bad_setting
from unsmear.nodes.core.settings import fixed


def dither_setting() -> Any:
    return fixed(False, "add triangular (TPDF) noise of ±1 step before rounding to integers")


def check_dither(wanted: bool, encoding: str | None) -> None:
    if wanted and "int" not in (encoding or ""):
        raise bad_setting("dither", "is for integer samples; choose int16, say, or leave it out")


def dithered(x: np.ndarray, encoding: str, position: int) -> np.ndarray:
    """The noise depends only on each sample's `position`, so a replay has the same."""
    step = 2.0 ** (1 - int(re.sub(r"\D", "", encoding)))
    parts = x.view(x.real.dtype)
    # Philox gives four numbers for each step of its counter, and a value takes two.
    first, odd = divmod(position * parts.shape[1], 2)
    noise = np.random.Generator(np.random.Philox(counter=first, key=1)).random(
        (odd + parts.size, 2)
    )
    total = parts + step * (noise[odd:, 0] - noise[odd:, 1]).reshape(parts.shape)
    return total.astype(parts.dtype).view(x.dtype)
