"""The exponential sweep that measures a channel, and the filter that undoes the sweep."""

import math
from dataclasses import dataclass

import numpy as np

#: Silence before the first sweep, in which streams settle and the noise is heard.
LEAD_SECONDS = 0.5
#: Recording goes on this long after the last response is due.
MAX_LATENCY_SECONDS = 1.5
#: The bottom of hearing. A band that starts here or lower is measured down to 0 Hz.
LOWEST_HZ = 20.0
_OVERSHOOT = 2 ** (1 / 6)


@dataclass(frozen=True)
class Sweep:
    """x(t) = amplitude sin(2 pi low L (exp(t / L) - 1)), `repeats` times for each output.

    Its k-th harmonic is the same sweep L ln(k) seconds early, so once the sweep is undone,
    distortion lies before the response and can be cut off. `duration` and `length` are samples.
    """

    rate: int
    low: float
    high: float
    duration: int
    length: int
    amplitude: float
    repeats: int

    @property
    def top(self) -> float:
        """Where the sweep ends: past `high`, so that it fades outside the band."""
        return min(self.high * _OVERSHOOT, self.rate / 2)

    @property
    def octave(self) -> float:
        """Samples in which the frequency doubles: how early the second harmonic lies."""
        return self.duration / math.log2(self.top / self.low)

    @property
    def lead(self) -> int:
        return round(LEAD_SECONDS * self.rate)

    @property
    def max_latency(self) -> int:
        return round(MAX_LATENCY_SECONDS * self.rate)

    @property
    def period(self) -> int:
        """Longer than any latency, so that no sweep is taken for the next one."""
        return max(self.duration, self.max_latency) + self.length

    def start(self, turn: int, repeat: int) -> int:
        return self.lead + (turn * self.repeats + repeat) * self.period

    def total(self, turns: int) -> int:
        last = self.start(turns - 1, self.repeats - 1)
        return last + self.duration + self.length + self.max_latency

    def samples(self) -> np.ndarray:
        n, growth = np.arange(self.duration), self.octave / math.log(2)
        x = np.sin(2 * np.pi * self.low / self.rate * growth * np.expm1(n / growth))
        # It starts on a zero crossing with no fade, which leaves it some energy down to 0 Hz.
        fade = max(2, round(self.octave * math.log2(self.top / self.high) / 2))
        x[-fade:] *= np.cos(np.linspace(0, np.pi / 2, fade)) ** 2
        return self.amplitude * x

    def programme(self, outputs: list[int], channels: int) -> np.ndarray:
        """All that is played, `(samples, channels)`: each of the columns `outputs` in turn."""
        played, x = np.zeros((self.total(len(outputs)), channels), np.float32), self.samples()
        for turn, output in enumerate(outputs):
            for repeat in range(self.repeats):
                start = self.start(turn, repeat)
                played[start : start + len(x), output] = x
        return played

    def inverse(self, size: int) -> np.ndarray:
        """The spectrum, on an FFT of `size`, that turns a recorded sweep into a response."""
        spectrum = np.fft.rfft(self.samples(), size)
        hz, power = np.fft.rfftfreq(size, 1 / self.rate), abs(spectrum) ** 2
        floor = 1e-4 * power[np.searchsorted(hz, self.high)]
        edge = np.clip((hz - self.high) / (self.top - self.high), 0, 1)
        inverse = spectrum.conj() / (power + floor) * np.cos(np.pi / 2 * edge) ** 2
        if self.low > LOWEST_HZ:
            # Noise is all there is below the band. A causal high-pass does not ring beforehand.
            s = 1j * hz / (self.low / 3)
            inverse *= s**2 / (s**2 + math.sqrt(2) * s + 1)
        return inverse
