"""The root-raised-cosine filter that shapes symbols, or is matched to them."""

from typing import Any, Self

import numpy as np

from unsmear.design.modulations import root_raised_cosine
from unsmear.nodes.core.stream import Stream


def pulse_filter(
    pulse: tuple[int, float, int], gain: float, factors: tuple[int, int], stream: Stream, lag: float
) -> Any:
    """A `Polyphase`, or its like. The imaginary part comes out `lag` symbols after the real."""
    from unsmear.kernels.filters.polyphase import Polyphase

    filters = [
        Polyphase(gain * root_raised_cosine(*pulse, late), *factors, stream.dtype, stream.channels)
        for late in ((0, lag) if lag and stream.is_complex else (0,))
    ]
    return _Staggered(*filters) if filters[1:] else filters[0]


class _Staggered:
    def __init__(self, real: Any, imaginary: Any) -> None:
        self._real, self._imaginary = real, imaginary

    def process(self, x: np.ndarray) -> np.ndarray:
        y = self._real.process(x)
        y.imag = self._imaginary.process(x).imag
        return y

    def save(self) -> dict[str, Any]:
        return self._real.save()  # both have the same history

    def load(self, state: dict[str, Any]) -> None:
        self._real.load(state)
        self._imaginary.load(state)

    def adopt(self, old: Self) -> None:
        self.load(old.save())
