"""The parts of a channel that move: fading paths, and a sampling clock that drifts."""

import numpy as np

from unsmear.kernels.jit import kernel
from unsmear.kernels.radio.noise import _bits

#: Waves summed in each path's gain. Deep fades are rarer than Rayleigh's by 1 / (2 WAVES).
WAVES = 64
#: The sum is taken this often in a Doppler cycle; cubics between these knots are within -65 dB.
KNOTS_A_CYCLE = 16
#: Knots come in aligned batches, so a gain never depends on where a block starts.
BATCH = 64
_CHUNK = 512
u64 = np.uint64


@kernel
def fill_knots(knots: np.ndarray, key: int, labels: np.ndarray, batch: int) -> None:
    """Clarke's model into `(channels, paths, BATCH + 3)`, from one knot before the batch.

    Each wave has a random phase, and arrives at a random angle within its own share of a half turn.
    """
    re, im, turn_re, turn_im = np.empty(WAVES), np.empty(WAVES), np.empty(WAVES), np.empty(WAVES)
    for c in range(knots.shape[0]):
        for p in range(knots.shape[1]):
            own = _bits(u64(key), u64((c << 32) + labels[p]))
            for w in range(WAVES):
                z = _bits(own, u64(w))
                angle = np.pi * (w + (z >> u64(32)) * 2.0**-32) / WAVES
                step = 2 * np.pi * np.cos(angle) / KNOTS_A_CYCLE
                phase = 2 * np.pi * (z & u64(0xFFFFFFFF)) * 2.0**-32 + step * (batch * BATCH - 1)
                re[w], im[w] = np.cos(phase), np.sin(phase)
                turn_re[w], turn_im[w] = np.cos(step), np.sin(step)
            for k in range(BATCH + 3):
                total_re = total_im = 0.0
                for w in range(WAVES):
                    a, b = re[w], im[w]
                    total_re += a
                    total_im += b
                    re[w], im[w] = a * turn_re[w] - b * turn_im[w], a * turn_im[w] + b * turn_re[w]
                knots[c, p, k] = complex(total_re, total_im) * WAVES**-0.5


@kernel
def _add_faded(
    total: np.ndarray, path: np.ndarray, knots: np.ndarray, first: float, step: float
) -> None:
    """total += gain * path, on rows of real and imaginary parts, from knot `first` on."""
    done, count = 0, len(path) // 2
    while done < count:
        k = min(int(first + done * step), BATCH - 1)
        t0 = first + done * step - k
        size = count - done
        if t0 + size * step > 1:
            size = min(size, max(1, int(np.ceil((1 - t0) / step))))
        before, c0, after, last = knots[k], knots[k + 1], knots[k + 2], knots[k + 3]
        c2 = 0.5 * (before + after) - c0
        c3 = (1 / 6) * (last - before) + 0.5 * (c0 - after)
        c1 = after - c0 - c2 - c3
        for n in range(u64(size)):
            t, i = t0 + np.int32(n) * step, u64(done) + n
            re = c0.real + t * (c1.real + t * (c2.real + t * c3.real))
            im = c0.imag + t * (c1.imag + t * (c2.imag + t * c3.imag))
            a, b = path[i + i], path[i + i + u64(1)]
            total[0, i] += re * a - im * b
            total[1, i] += re * b + im * a
        done += size


@kernel
def fade(
    x: np.ndarray,
    y: np.ndarray,
    end: int,
    starts: np.ndarray,
    pulses: np.ndarray,
    knots: np.ndarray,
    first: float,
    step: float,
) -> None:
    """y[n] = sum over p of gain_p(first + n step) sum over k of pulses[p, k] x[n - starts[p] - k].

    Both hold real and imaginary parts in turn: y has a row a sample, and x a row a channel, in
    which sample `end` goes with y[0]. A pulse is a lone 1, or a multiple of 4 long.
    """
    total, shaped = np.empty((2, _CHUNK)), np.empty(2 * _CHUNK, x.dtype)
    for c in range(len(knots)):
        row = x[c % len(x)]
        for done in range(0, len(y), _CHUNK):
            count = min(_CHUNK, len(y) - done)
            total[:] = 0
            for p in range(len(starts)):
                at = 2 * (end + done - starts[p])
                path = row[at : at + 2 * count]
                if pulses[p, 0] != 1:
                    path = shaped[: 2 * count]
                    path[:] = 0
                    for k in range(0, pulses.shape[1], 4):
                        a, b = pulses[p, k], pulses[p, k + 1]
                        d, e = pulses[p, k + 2], pulses[p, k + 3]
                        v = row[at - 2 * k - 6 :]
                        for i in range(u64(2 * count)):
                            newer = a * v[i + u64(6)] + b * v[i + u64(4)]
                            path[i] += newer + d * v[i + u64(2)] + e * v[i]
                _add_faded(total, path, knots[c, p], first + done * step, step)
            for n in range(count):
                y[done + n, 2 * c], y[done + n, 2 * c + 1] = total[0, n], total[1, n]


@kernel
def read_late(x: np.ndarray, y: np.ndarray, lags: np.ndarray, pulses: np.ndarray) -> None:
    """Interpolate each row of x, whose end lines up with y's, into a column of y.

    Row r of `pulses`, oldest sample first, adds r / (rows - 1) to the whole part of the lag.
    """
    width = pulses.shape[1]
    for n in range(len(y)):
        whole = int(lags[n])
        place = (lags[n] - whole) * (len(pulses) - 1)
        r = int(place)
        oldest = u64(x.shape[1] - len(y) + n - whole - width + 1)
        for c in range(len(x)):
            low = high = x.dtype.type(0)
            for k in range(u64(width)):
                low += pulses[r, k] * x[c, oldest + k]
                high += pulses[r + 1, k] * x[c, oldest + k]
            y[n, c] = low + (place - r) * (high - low)
