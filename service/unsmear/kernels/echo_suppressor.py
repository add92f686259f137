"""Residual echo suppression: a gain on the short-time spectrum of a canceller's error."""

import numpy as np

from unsmear.kernels.jit import kernel

Array = np.ndarray

# Rows of `powers`: the three that predict the residual echo, then the others.
_NEARBY, _TAIL, _BROAD, _FAR_HELD, _ERROR, _NOISE, _SPEECH = range(7)
# Entries of `state`.
_FAR_PEAK, _DOUBT, _TALK, _FAR_LEVEL, _ECHO_LEVEL, _WAS_PROVEN, _MISMATCH = range(7)
_TINY = 1e-200
P = np.array([0.15, 4.0, 0.25, 0.35, 1.0, 0.5, 0.01, 0.2, 2.0, 0.5, 0.1, 0.03])


class EchoSuppressor:
    """With E the error, R the residual echo's power and N the noise's, in each bin:

        G = S / (S + R)  while a near talker speaks,  sqrt(N / (N + 10 R))  otherwise

    S is the talker's power, by decision-directed estimation. Frames are two hops long, so the
    output is two hops less one sample late. With no echo, G is 1.
    """

    memory = ("_powers", "_weights", "_state", "_ready", "_overlap")

    def __init__(self, hop: int, rate: float, span: int) -> None:
        """`span` is the most samples by which an echo may be late."""
        self._hop, rate = hop, min(max(rate, 8000), 96000)
        self._times = hop / rate, span / rate
        self._speech_bins = min(round(2 * hop * 5000 / rate), hop)
        self._window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop))
        self._powers, self._weights = np.zeros((7, hop + 1)), np.zeros((3, hop + 1))
        self._state, self._frames = np.zeros(7), np.zeros((4, 2 * hop))
        self._ready, self._overlap = np.zeros(2 * hop), np.zeros(hop)

    def add(self, signals: tuple[Array, ...], proven: bool) -> None:
        """At the end of a hop: the far end, it after the bulk delay, microphone and estimate."""
        hop, frames = self._hop, self._frames
        for frame, x in zip(frames, signals, strict=True):
            frame[:] = x[-2 * hop :]
        spectra = np.fft.rfft(frames * self._window)
        model = self._powers, self._weights, self._state
        left = np.fft.irfft(_suppress(spectra, *model, proven, self._speech_bins, *self._times, P))
        left *= self._window
        self._ready[:hop], self._ready[hop:] = self._ready[hop:], self._overlap + left[:hop]
        self._overlap = left[hop:]

    def take(self, end: int, count: int) -> Array:
        """The output for the `count` samples before position `end`, all of one hop."""
        stop = self._hop + end % self._hop + 1
        return self._ready[stop - count : stop]

    @staticmethod
    def warm() -> None:
        EchoSuppressor(4, 16000, 4).add((np.zeros(8),) * 4, False)


@kernel
def _power(spectrum: Array) -> Array:
    return np.minimum(spectrum.real**2 + spectrum.imag**2, 1e100) + _TINY


@kernel
def _spread(power: Array, keep: float) -> Array:
    """Smoothed across frequency, both ways."""
    result = power.copy()
    for k in range(1, len(result)):
        result[k] += keep * (result[k - 1] - result[k])
    for k in range(len(result) - 2, -1, -1):
        result[k] += keep * (result[k + 1] - result[k])
    return result


@kernel
def _suppress(
    spectra: Array,
    powers: Array,
    weights: Array,
    state: Array,
    proven: bool,
    bins: int,
    seconds: float,
    span: float,
    P: Array,
) -> Array:
    error = spectra[2] - spectra[3]
    far, delayed, heard = _power(spectra[0]), _power(spectra[1]), _power(spectra[2])
    echo, left = _power(spectra[3]), _power(error)
    size = len(left)

    # noise
    smooth, noise = powers[_ERROR], powers[_NOISE]
    now = _spread(np.minimum(left, heard), 0.5)
    rise = np.exp(seconds * 1.5)
    for k in range(size):
        smooth[k] += 0.3 * (now[k] - smooth[k])
        noise[k] = min(noise[k] * rise, 2 * smooth[k]) if noise[k] > 1e3 * _TINY else now[k]

    # predictors
    slow = np.exp(-seconds / 5)
    if proven:
        state[_FAR_LEVEL] = slow * state[_FAR_LEVEL] + delayed[3:].sum()
        state[_ECHO_LEVEL] = slow * state[_ECHO_LEVEL] + heard[3:].sum() * min(1.0, echo[3:].sum() / heard[3:].sum() * 4)
    coupling = state[_ECHO_LEVEL] / (state[_FAR_LEVEL] + _TINY)
    nearby, tail = _spread(echo, 0.3), _spread(delayed, 0.3) * coupling
    broad = _spread(echo, 0.95) + 0.1 * echo[3:].mean()
    quick, keep, hold = np.exp(-seconds / 0.02), np.exp(-seconds / P[10]), np.exp(-seconds / span)
    held = _spread(far, 0.7)
    for k in range(size):
        powers[_NEARBY, k] = max(nearby[k], quick * powers[_NEARBY, k], _TINY)
        powers[_TAIL, k] += (1 - keep) * (tail[k] + _TINY - powers[_TAIL, k])
        powers[_BROAD, k] = max(broad[k], quick * powers[_BROAD, k], _TINY)
        powers[_FAR_HELD, k] = max(held[k], hold * powers[_FAR_HELD, k], _TINY)

    # mismatch
    agree = total = 0.0
    for k in range(2, bins):
        scale = 1 / (echo[k] + left[k] + 4 * noise[k])
        agree += scale * (error[k].real * spectra[3, k].real + error[k].imag * spectra[3, k].imag)
        total += scale * scale * echo[k] * left[k]
    z = abs(agree) / np.sqrt(total + 1.0)
    mismatch = z > P[1] and abs(agree) > P[11] * bins
    state[_MISMATCH] = z
    if proven and (mismatch or not state[_WAS_PROVEN]):
        for k in range(size):
            weights[0, k] = max(weights[0, k], P[4])
            weights[1, k] = max(weights[1, k], P[4])
            weights[2, k] = max(weights[2, k], P[4] * 0.1)
        state[_TALK] = 0

    # doubt
    level = far[3:].sum()
    if level > 10 * state[_FAR_PEAK]:
        state[_FAR_PEAK], state[_DOUBT] = level, 1.0
    if proven:
        state[_DOUBT] = 1.0
    elif heard[3:].sum() > 10 * noise[3:].sum() and 10 * powers[_FAR_HELD, 3:].sum() > heard[3:].sum():
        state[_DOUBT] -= seconds / P[5]
    elif level > 0.1 * state[_FAR_PEAK]:
        state[_DOUBT] -= seconds / (2 * span + 0.5)
    state[_WAS_PROVEN] = proven
    doubt = 10.0 if state[_DOUBT] > 0 and not proven else 0.0

    residual = doubt * powers[_FAR_HELD] + _TINY
    if proven:
        for j in range(3):
            residual += weights[j] * powers[j]
    evidence = 0.0
    for k in range(2, bins):
        ratio = min(left[k], 2 * heard[k]) / (5 * (residual[k] + noise[k]))
        if ratio > 1:
            evidence += np.log(ratio) / bins
    state[_TALK] = P[7] if evidence > (P[2] if state[_TALK] <= 0 else P[2] / 2) else state[_TALK] - seconds
    talks = state[_TALK] > 0

    if proven:
        misfit = _spread(np.minimum(left / (residual + noise), 8.0), 0.6) - 1
        for k in range(size):
            step = misfit[k] * P[0] if misfit[k] < 0 or not talks else min(misfit[k], 1.0) * P[6]
            for j in range(3):
                share = weights[j, k] * powers[j, k] / (residual[k] + noise[k])
                weights[j, k] = min(max(weights[j, k] * np.exp(step * np.sqrt(share * residual[k] / (residual[k] + noise[k]))), 1e-6), 4.0)

    for k in range(size):
        speech = P[9] * powers[_SPEECH, k] + (1 - P[9]) * max(left[k] - residual[k], 0.0)
        gain = np.sqrt(noise[k] / (noise[k] + 10 * residual[k]))
        if doubt:
            gain *= gain
        if talks:
            gain = max(gain, speech / (speech + P[8] * residual[k]))
        powers[_SPEECH, k] = gain * gain * left[k] + _TINY
        error[k] *= gain
    return error
