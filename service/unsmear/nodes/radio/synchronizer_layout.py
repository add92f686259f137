"""The sizes of a symbol synchronizer, which follow from its rates and its constellation."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unsmear.design.modulations import points, symmetry

#: Symbols that are tracked between two looks at the lock.
HOP = 128
#: Of the filter before decimation, in symbols. It passes 1.6 times the symbol rate on each side.
_FRONT_SPAN = 6


@dataclass(frozen=True)
class Layout:
    #: Input samples a symbol.
    spacing: float
    modulation: str
    #: At unit power; may be empty.
    preamble: tuple[complex, ...] = ()
    #: Of the matched filter, in symbols.
    span = 16

    @property
    def up(self) -> int:
        """With `down`, it brings the input to between 4 and 8 samples a symbol."""
        return 2 if self.spacing < 4 else 1

    @property
    def down(self) -> int:
        return max(int(self.spacing / 4), 1)

    @property
    def step(self) -> float:
        return self.spacing * self.up / self.down

    @property
    def spin(self) -> float:
        """Radians by which the points turn from one symbol to the next."""
        return math.pi / 4 if self.modulation == "pi4dqpsk" else 0.0

    @cached_property
    def points(self) -> np.ndarray:
        return points("qpsk" if self.spin else self.modulation).astype(complex)

    @cached_property
    def order(self) -> int:
        """The power of the signal that has a line at the carrier."""
        return symmetry("qpsk" if self.spin else self.modulation)

    @cached_property
    def block(self) -> int:
        """Symbols to acquire from. The denser the points, the weaker the carrier's line."""
        if self.preamble:
            return HOP + 3 * len(self.preamble)
        return 256 if len(self.points) == 2 else 512 if len(self.points) <= 16 else 2048

    @cached_property
    def ahead(self) -> int:
        """How far it looks ahead, in samples after decimation."""
        return math.ceil((1.05 * self.block + self.span + 4) * self.step)

    @property
    def delay(self) -> float:
        """In input samples."""
        return (self._front_half + self.ahead * self.down) / self.up

    @property
    def _front_half(self) -> int:
        return 0 if self.up == self.down else math.ceil(_FRONT_SPAN * self.spacing * self.up**2 / 2)

    def front_taps(self) -> np.ndarray:
        n = np.arange(-self._front_half, self._front_half + 1)
        taps = np.sinc(n / max(self.up, self.down)) * np.kaiser(len(n), 7)
        return taps * (self.up / taps.sum())
