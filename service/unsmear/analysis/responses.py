"""A filter's frequency response."""

from typing import NamedTuple

import numpy as np


class Response(NamedTuple):
    """The product over rows of B(z) / A(z)."""

    b: np.ndarray
    a: np.ndarray

    @classmethod
    def of_taps(cls, taps: np.ndarray, column: int = 0) -> "Response":
        """One column serves every channel."""
        columns = taps.reshape(len(taps), -1).T
        return cls(columns[[column % len(columns)]], np.ones((1, 1)))

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.b) or np.iscomplexobj(self.a)

    def gain_db(self, size: int) -> np.ndarray:
        """At the frequencies of an FFT of this size. A pole on the unit circle leaves a gap."""
        total = np.zeros(size)
        for b, a in zip(self.b, self.a, strict=True):
            back = np.abs(np.fft.fft(a, size) if len(a) > 1 else a)
            total += decibels(np.abs(np.fft.fft(b, size)) / np.where(back > 1e-14, back, np.nan))
        return total

    def phase_and_delay(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """In radians and samples, at the frequencies of an FFT of this size."""
        phase, delay = np.zeros((2, size))
        for sign, rows in ((1, self.b), (-1, self.a if self.a.shape[1] > 1 else ())):
            for row in rows:
                spectrum, ramped = np.fft.fft([row, row * np.arange(len(row))], size)
                is_null = abs(spectrum) < 1e-9 * abs(row).sum()
                phase += sign * np.angle(spectrum)
                delay += sign * (ramped / np.where(is_null, np.nan, spectrum)).real
        return phase, delay


def decibels(amplitude: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.maximum(np.abs(amplitude), 1e-10))
