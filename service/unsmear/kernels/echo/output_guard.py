"""Keeping a canceller's output from being louder than its microphone."""

import numpy as np

from unsmear.kernels.jit import kernel

# Output may have this many times the microphone's energy, and a debt of that share more: 1.98 in
# all, which is under 3 dB.
_RATIO, _DEBT = 1.5, 0.48
GUARD_SIZE = 4


@kernel
def _energy(x: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * x[i]
    return total


@kernel
def guard(
    output: np.ndarray, microphone: np.ndarray, count: int, window: int, state: np.ndarray
) -> None:
    """Where one of the last `count` samples of `output` is too loud, put the microphone's.

    Both arrays start a quarter of `window` before those samples, and `microphone` goes on for as
    far as its future is known. `state` is the debt, the samples since it last grew, and the
    microphone's recent energy and its decaying peak.

        debt = max(0, debt + output^2 - 1.5 microphone^2)

    A near talker and an echo cancel at times, so some debt is needed. It is held to a share of the
    microphone's energy just before and just after, one of which lies in any window that holds the
    debt. With no future to see, a low guess stands in: from the output's recent energy, which is
    little with no talker, and less still when the microphone is falling, as at the end of a word.
    """
    debt, age, level, peak = state[0], state[1], state[2], state[3]
    behind, ahead = window // 4, min(len(microphone) - len(output), window // 2)
    keep = 1 - 1 / (2 * window + 1)
    for n in range(len(output) - count, len(output)):
        heard, left = microphone[n] ** 2, output[n] ** 2
        age += 1
        level += min(heard, 1e300) - level / (behind + 1)
        peak = min(max(level, peak * keep), 1e3 * level)
        if age > window:
            debt = 0.0
        if not left <= _RATIO * heard:
            past = _energy(microphone[n - behind : n + 1])
            if ahead:
                future = _energy(microphone[n : n + ahead + 1])
            elif left > 1e4 * (heard + microphone[max(n - 1, 0)] ** 2):  # muted
                future = 0.0
            else:
                talk = _energy(output[n - behind : n])
                latest = _energy(microphone[n - window // 100 : n + 1])
                future = min(talk / 2, 20 * latest) * min(1.0, 20 * talk / (peak + 1e-300)) ** 2
            if debt + left - _RATIO * heard < _DEBT * min(past, future):
                age = 0.0
            else:
                output[n], left = microphone[n], heard
        debt += left - _RATIO * heard
        debt = debt if debt > 0 else 0.0
    state[0], state[1], state[2], state[3] = debt, age, level, peak
