"""Echo path delay estimation, by generalized cross-correlation."""

import math

import numpy as np

# Of each frame's spectrum. Speech has little above them, and a bulk delay needs no finer lags.
_BINS = 512
# The share of the sums kept at each hop: a memory of about a second.
_KEEP = 0.94
# A peak counts at once above the first, in standard deviations, and above the second if it repeats.
_SURE, _LIKELY = 10.0, 7.5


class DelayEstimator:
    """GCC-PHAT, partitioned so that a hop costs two short FFTs whatever the range of lags.

        r_p = IFFT(fading sum over frames t of D_t conj(X_{t-p}) / |D_t X_{t-p}|)

    Frames are two hops long, and r_p holds the lags within half a hop of p hops. Every frame
    weighs the same, so neither a loud near talker nor a wild sample outvotes the rest.
    """

    memory = ("frames", "sums", "last")

    def __init__(self, hop: int, max_delay: int) -> None:
        self._hop, self._window = hop, np.hanning(2 * hop)
        self.frames, self.sums = np.zeros((2, math.ceil(max_delay / hop) + 2, _BINS), np.complex64)
        #: The lag of the previous hop's peak, in samples.
        self.last = -hop

    def add(self, far: np.ndarray, microphone: np.ndarray) -> None:
        """Take the last two hops of both signals."""
        spectra = np.fft.rfft(np.stack((far, microphone)) * self._window)[:, :_BINS]
        sizes = np.abs(spectra)
        # The floor keeps what a window leaks into empty bins from counting.
        spectra /= sizes + 1e-4 * sizes.max(axis=1, keepdims=True) + 1e-300
        played, heard = np.nan_to_num(spectra.astype(np.complex64))
        self.frames[1:] = self.frames[:-1]
        self.frames[0] = played.conj()
        if heard.any() and self.frames.any():  # or the sums would fade into subnormals
            self.sums *= _KEEP
            self.sums += self.frames * heard

    def forget(self) -> None:
        self.sums[:] = 0

    def lag(self) -> int | None:
        """In samples, of the echo's first strong arrival. None unless that is clear."""
        half = _BINS // 2
        circular = np.fft.irfft(self.sums, 2 * _BINS)
        sizes = np.abs(np.hstack((circular[:, -half:], circular[:, :half]))).ravel()[half:]
        peak = int(sizes.argmax())
        # Not from the lags just after the peak, which a reverberant room fills.
        others = sizes[max(peak - 4 * _BINS, 0) : peak + 4 * _BINS : 3]
        others = others[others > 0]
        if not len(others):
            return None
        spread = np.partition(others, len(others) // 2)[len(others) // 2] / 0.675
        start = max(peak - half, 0)
        first = start + int(np.argmax(sizes[start : peak + 1] >= 0.6 * sizes[peak]))
        before, self.last = self.last, peak * self._hop // _BINS
        repeats = abs(self.last - before) <= self._hop // 4
        if not sizes[peak] > (_LIKELY if repeats else _SURE) * spread:
            return None
        return first * self._hop // _BINS
