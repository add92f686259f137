"""The adaptive prediction-error filter: a running autocorrelation and Levinson's recursion."""

import numpy as np

from unsmear.kernels.jit import kernel, routine


@routine
def _levinson(lags: np.ndarray, gap: int, ridge: float, a: np.ndarray, forward: np.ndarray) -> None:
    """Solve Toeplitz(lags) a = lags[gap:], with lags[0] raised by the share `ridge`."""
    a[:], forward[:], error = 0, 0, lags[0].real * (1 + ridge)
    forward[0], least = 1, 1e-12 * error
    for m in range(len(a)):
        if m:
            left = lags[0] * 0
            for k in range(m):
                left += forward[k] * lags[m - k]
            reflection = -left / error
            for k in range(m // 2 + 1):
                low, high = forward[k], forward[m - k]
                forward[k] = low + reflection * np.conj(high)
                forward[m - k] = high + reflection * np.conj(low)
            error *= 1 - abs(reflection) ** 2
        if error <= least:
            return
        missing = lags[gap + m]
        for k in range(m):
            missing -= a[k] * lags[m - k]
        for k in range(m + 1):
            a[k] += missing / error * np.conj(forward[m - k])


@kernel
def whiten(
    x: np.ndarray, y: np.ndarray, state: np.ndarray, seen: int, gap: int, keep: float, ridge: float
) -> None:
    """For a channel, `state` has rows of twice the length: past input, lags, taps and work space.

    The input is written twice over, so that the last `length` samples are always in one run.
    """
    length = state.shape[2] // 2
    period = max(length, 32)
    for c in range(x.shape[1]):
        past, lags, weighted = state[c, 0], state[c, 1, :length], state[c, 1, length:]
        a, forward = state[c, 2, : length - gap], state[c, 3, : length - gap]
        for n in range(len(x)):
            at = length - 1 - (seen + n) % length
            past[at] = past[at + length] = x[n, c]
            recent = past[at : at + length]
            now, older = recent[0], recent[gap:]
            error = now
            for k in range(len(a)):
                error -= a[k] * older[k]
            y[n, c] = error
            for k in range(length):
                lags[k] += now * np.conj(recent[k])
            if (seen + n + 1) % period == 0:
                for k in range(length):  # a taper, as the samples have in this sum
                    weighted[k] = lags[k] * keep ** (k / 2)
                if lags[0].real > 1e-200:  # silence leaves the taps as they are
                    _levinson(weighted, gap, ridge, a, forward)
                    lags *= keep**period
