"""Streaming multirate filter: decimate, then interpolate, with no added delay."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from unsmear.kernels.filters.convolver import routes_for
from unsmear.kernels.filters.multirate import GROUP, PACKED, SHARED, run_multirate
from unsmear.kernels.simd.vectors import LANES, aligned_zeros

# Samples worked on at a time, so that they stay in the nearest cache.
_TILE = 2048


class MultirateFilter:
    """v[m] = sum of g[k] x[m factor - k], then y[n] = sum of h[n - m factor] v[m].

    Only the samples v that are kept are worked out, and no zero between them is multiplied.
    The arguments and the saved state are those of `Convolver`, so either can follow the other.
    """

    def __init__(
        self, g: np.ndarray, h: np.ndarray, factor: int, dtype: DTypeLike, channels: int, keep: int
    ) -> None:
        complex_input = np.dtype(dtype).kind == "c"
        complex_taps = "c" in (g.dtype.kind, h.dtype.kind)
        self._input_dtype: np.dtype = np.dtype(dtype)
        self._channels = channels
        self._real = real = np.empty(0, dtype).real.dtype
        self.dtype = np.result_type(dtype, np.complex64 if complex_taps else np.float32)
        g_routes = routes_for(channels, complex_input, 1, complex_taps)
        h_routes = routes_for(channels, complex_input or complex_taps, 1, complex_taps)

        ages = -(-len(h) // factor)
        table = np.tile(np.pad(h, (0, -len(h) % factor)).reshape(ages, -1), max(1, LANES // factor))
        table = np.pad(table, [(0, 0), (0, -table.shape[1] % LANES)])
        both = np.concatenate([_vectors_of(g[::-1], factor), table], axis=None)
        parts = np.array([both.real, both.imag, -both.imag] if complex_taps else [both])
        taps = aligned_zeros(parts.shape, real)
        taps[:] = parts

        self._replay = ages * factor
        self._keep = keep = max(keep, len(g) + self._replay)
        self._position = 0
        tile = 4 * LANES * factor if factor in PACKED else LANES * factor
        tile *= max(1, _TILE // tile)
        room = 2 * keep + tile
        # The loops read and write whole groups, past the last sample that counts.
        slack = (GROUP + 2) * max(factor, LANES)
        kept_at = _whole_vectors(room + slack + ages) - ages
        held_at = _whole_vectors(kept_at + ages + (tile + slack) // factor + 2 * LANES)
        held = (self._replay + tile + slack) * (factor <= SHARED and factor not in PACKED)
        self._outputs, self._is_real = len(g_routes), self.dtype.kind == "f"
        self._rows = aligned_zeros((self._outputs, _whole_vectors(held_at + held)), real)
        self._history = self._rows[: channels * (1 + complex_input), :room]
        sizes = keep, factor, tile, keep, room, len(g), ages, g_routes.shape[1], kept_at, held_at
        self._plan = np.array(sizes, np.intp)
        self._routes, self._taps = np.hstack([g_routes, h_routes]), taps
        self._frames = aligned_zeros((slack,), real)

    def process(self, x: np.ndarray) -> np.ndarray:
        """A new array of output for a C-contiguous `(samples, channels)` block."""
        if x.dtype != self._input_dtype or x.shape[1] != self._channels:
            raise ValueError(f"this filter was not built for {x.dtype} shaped {x.shape}")
        x = np.ascontiguousarray(x)
        return self._run(x) if self._is_real else self._run(x.view(self._real)).view(self.dtype)

    def warm(self) -> None:
        self._run(np.zeros((0, len(self._history)), self._real))

    def save(self) -> dict[str, Any]:
        history = self._history[:, self._plan[0] - self._keep : self._plan[0]]
        return {"position": self._position, "history": history.T.copy()}

    def load(self, state: dict[str, Any]) -> None:
        """Take the input so far, and run its end again for the kept samples that h still needs."""
        given = state["history"][-self._keep :]
        history = np.zeros((self._keep + self._replay, len(self._history)), self._real)
        history[len(history) - len(given) :] = given
        self._history[:, : self._keep] = history[: self._keep].T
        self._position, self._plan[0] = int(state["position"]) - self._replay, self._keep
        self._run(history[self._keep :])

    def _run(self, planes: np.ndarray) -> np.ndarray:
        position, y = self._position, np.empty((len(planes), self._outputs), self._real)
        run_multirate(
            planes, y, position, self._plan, self._routes, self._taps, self._rows, self._frames
        )
        self._position = position + len(planes)
        return y


def _whole_vectors(count: int) -> int:
    return count + -count % LANES


def _vectors_of(taps: np.ndarray, factor: int) -> np.ndarray:
    """The reversed taps of g as `(vectors, LANES)`, in the order that the loops take them."""
    step = factor if factor > SHARED else LANES
    part = factor if factor in PACKED else LANES
    padded, lanes = np.pad(taps, (0, LANES)), np.arange(LANES) % part
    return np.concatenate(
        [
            padded[np.arange(first, len(taps), step)[:, None] + lanes] * (first + lanes < step)
            for first in range(0, step, part)
        ]
    )
