"""Deconvolution with no reference: the prediction-error filter of a trace."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from unsmear.design.arguments import Argument, checked, signal_of
from unsmear.design.convolution import fft_size
from unsmear.design.progress import part
from unsmear.design.result import FirDesign
from unsmear.design.solvers.toeplitz import solve_hermitian
from unsmear.errors import bad_setting, shown

MAX_LENGTH, MAX_VALUES = 2**16, 2**23


@dataclass(frozen=True, kw_only=True, eq=False)
class SpikingDesign(FirDesign):
    """`error` is the share of the traces' energy that cannot be predicted."""

    #: Traces with nothing in the window, which are left as they are.
    dead_traces: int

    def figures(self) -> dict[str, Any]:
        return super().figures() | {"dead_traces": self.dead_traces}


@checked
def spiking(
    trace: Annotated[ArrayLike, Argument("a signal file; a channel is a trace", kind="recording")],
    length: Annotated[int, Argument("how many taps, the gap included", 2, MAX_LENGTH, "duration")],
    gap: Annotated[
        int, Argument("how far ahead to predict; over 1 keeps the wavelet", 1, None, "duration")
    ] = 1,
    prewhitening: Annotated[float, Argument("the share of white noise to assume", 0, 1e6)] = 0.001,
    *,
    window: Annotated[
        Any, Argument("design on START to END only: samples, or times", kind="span")
    ] = None,
    per_trace: Annotated[
        bool, Argument("a filter for each trace; without it, one for their mean autocorrelation")
    ] = False,
    remove_mean: Annotated[
        bool, Argument("take each trace's offset out of its autocorrelation")
    ] = False,
) -> SpikingDesign:
    """The prediction-error filter (1, 0, ..., 0, -a) that minimises |x[n] - (a * x)[n - gap]|^2.

    With r the trace's autocorrelation, a solves Toeplitz(r[:length - gap]) a = r[gap:length], where
    r[0] is raised by the factor 1 + `prewhitening`. A gap of 1 undoes a minimum-phase wavelet; a
    longer one removes multiples. In a mean over traces, each counts the same.
    """
    x = signal_of("trace", trace, MAX_VALUES, 2)
    x = x.reshape(len(x), -1)[slice(*_span(window, len(x)))]
    if gap >= length:
        raise bad_setting("gap", f"{gap:,} leaves none of the {length:,} taps; raise length")
    if per_trace and length * x.shape[1] > MAX_VALUES:
        raise bad_setting("length", f"is past the limit of {MAX_VALUES:,} taps in all; lower it")
    x = x - x.mean(axis=0) if remove_mean else x
    if not (live := x.any(axis=0)).any():
        raise bad_setting("window", "holds no signal; move or widen it")
    lags = np.zeros((length, x.shape[1]), x.dtype)
    for index in np.flatnonzero(live):
        spectrum = scipy.fft.fft(x[:, index] / abs(x[:, index]).max(), fft_size(len(x) + length))
        r = scipy.fft.ifft(abs(spectrum) ** 2)[:length]
        lags[:, index] = (r if x.dtype.kind == "c" else r.real) / r[0].real
    lags = lags if per_trace else lags[:, live].mean(axis=1, keepdims=True)
    taps, errors = np.zeros_like(lags), []
    taps[0] = 1
    for index in np.flatnonzero(lags[0]):
        r, column = lags[:, index], lags[: length - gap, index].copy()
        column[0] *= 1 + prewhitening
        with part(int(index), lags.shape[1]):
            taps[gap:, index] = -(a := solve_hermitian(column, r[gap:]))
        errors.append(1 - np.vdot(a, r[gap:]).real - prewhitening * np.vdot(a, a).real)
    return SpikingDesign(
        taps=taps[:, 0] if taps.shape[1] == 1 else taps,
        error=max(float(np.mean(errors)), 0.0),
        delay=0,
        dead_traces=int((~live).sum()),
    )


def _span(window: Any, count: int) -> tuple[int, int]:
    if window is None:
        return 0, count
    is_pair = isinstance(window, list | tuple) and len(window) == 2
    if not (is_pair and all(isinstance(end, int | np.integer) for end in window)):
        raise bad_setting("window", f"{shown(window)} is not two samples; write [100, 900]")
    if not 0 <= window[0] < min(window[1], count):
        raise bad_setting("window", f"is empty; give its start first, within {count:,} samples")
    return window[0], window[1]
