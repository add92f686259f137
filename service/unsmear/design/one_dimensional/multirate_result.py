"""A multirate filter, and how far its impulse responses are from a kernel."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from unsmear.design.convolution import convolve
from unsmear.design.result import Design, energy, to_db


@dataclass(frozen=True, kw_only=True, eq=False)
class MultirateDesign(Design):
    """Filter with `g`, keep every `factor`-th sample, put the zeros back, filter with `h`."""

    g: np.ndarray
    h: np.ndarray
    factor: int
    #: d: the kernel, centred in len(g) + len(h) - 1 samples.
    target: np.ndarray
    #: Zeros before the kernel in `target`: how much later the output is than a plain FIR's.
    offset: int
    #: |d|^2 / E.
    snr_db: float
    #: |d|^2 / max |t_i - t_j|^2.
    sar_db: float
    #: What was minimised, as a share of |d|^2, after each round from the start that won.
    history: np.ndarray

    def responses(self) -> np.ndarray:
        """Row i is t_i: the response to an impulse i samples before one that is kept."""
        return np.array(list(_responses(self.g, self.h, self.factor)))

    def settings(self) -> dict[str, Any]:
        return {"g": self.g, "h": self.h, "factor": self.factor}

    def figures(self) -> dict[str, Any]:
        mean = convolve(self.g, self.h) / self.factor
        peak = np.abs(np.fft.fft(mean, max(4096, 1 << (4 * len(mean)).bit_length()))).max()
        products = (len(self.g) + len(self.h)) / self.factor
        return {
            **super().figures(),
            "snr_db": self.snr_db,
            "sar_db": self.sar_db,
            "peak_gain_db": to_db(peak**2),
            "factor": self.factor,
            "g_length": len(self.g),
            "h_length": len(self.h),
            "offset": self.offset,
            "cost": products * (4 if self.g.dtype.kind == "c" else 1),
        }


def centred(kernel: np.ndarray, span: int) -> np.ndarray:
    spare = span - len(kernel)
    return np.pad(kernel, (spare // 2, spare - spare // 2))


def peak_of(g: np.ndarray, h: np.ndarray) -> int:
    """The place of the largest tap of the mean response."""
    return int(np.abs(convolve(g, h)).argmax())


def error_of(target: np.ndarray, g: np.ndarray, h: np.ndarray, factor: int) -> float:
    """E, from the responses themselves."""
    return sum(energy(t - target) for t in _responses(g, h, factor)) / factor


def assess(
    kernel: np.ndarray, g: np.ndarray, h: np.ndarray, factor: int, history: list[float]
) -> MultirateDesign:
    """The design for `kernel`, from a pair that was fitted to it at unit energy."""
    peak = np.abs(kernel).max()
    norm = float(peak * np.linalg.norm(kernel / peak))
    target = centred(kernel, len(g) + len(h) - 1)
    misses = np.array(list(_responses(g, h, factor))) - target / norm
    error = energy(misses) / factor
    products = (misses @ misses.conj().T).real
    own = products.diagonal()
    widest = (own[:, None] + own - 2 * products).max()
    # g peaks at unit gain, so the signal between the filters has the size of the input.
    gain = np.abs(np.fft.fft(g, 4 * len(g))).max()
    return MultirateDesign(
        g=g / gain,
        h=h * (gain * norm),
        factor=factor,
        target=target,
        offset=(len(target) - len(kernel)) // 2,
        error=error * norm * norm,
        delay=peak_of(g, h),
        snr_db=-to_db(error),
        sar_db=-to_db(widest),
        history=np.array(history),
    )


def _responses(g: np.ndarray, h: np.ndarray, factor: int) -> Iterator[np.ndarray]:
    phases = np.arange(len(g)) % factor
    return (convolve(np.where(phases == phase, g, 0), h) for phase in range(factor))
