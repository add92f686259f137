"""Polyphase resampling: y[m] = sum over k of taps[m * down - k * up] * x[k], on a stream.

Each output is one dot product of the latest input with one phase of the taps, so neither a stuffed
zero nor a discarded sample is ever computed.
"""

from typing import Any

import numpy as np

from unsmear.kernels.jit import bare_kernel
from unsmear.kernels.simd.subnormals import flush_subnormals, restore_subnormals
from unsmear.kernels.simd.vectors import (
    LANES,
    Pointer,
    add_product,
    aligned_zeros,
    copy_vectors,
    deinterleave,
    load,
    pointer,
    routine,
    store,
    zeros_like,
)

#: Input samples taken at a time, so that they stay in the cache while each channel reads them.
_CHUNK = 2048
#: Outputs whose lanes are added up together.
_BATCH = 4 * LANES


class Polyphase:
    """After n input samples in all, it has given ceil(n * up / down).

    `taps` is one column at `up` times the input's rate. Complex taps make the output complex.
    """

    def __init__(
        self, taps: np.ndarray, up: int, down: int, dtype: np.dtype, channels: int
    ) -> None:
        self._up, self._down, self._dtype = up, down, dtype
        self._real = real = np.finfo(dtype).dtype
        parts = (taps.real, taps.imag) if taps.dtype.kind == "c" else (taps,)
        self._tables = [_phase_table(part, up, real) for part in parts]
        width = self._tables[0].shape[1]
        columns = channels * (2 if dtype.kind == "c" else 1)
        self._history = aligned_zeros((columns, width), real)
        self._line = aligned_zeros((width + _CHUNK,), real)
        self._sums = aligned_zeros((_BATCH * LANES,), real)
        #: From the next input to the next output, in samples of the upsampled signal.
        self._lead = 0

    def process(self, x: np.ndarray) -> np.ndarray:
        count = -((self._lead - len(x) * self._up) // self._down)
        y = self._filtered(x, self._tables[0], count)
        if len(self._tables) == 2:
            second = self._filtered(x, self._tables[1], count)
            if self._dtype.kind == "c":
                y += 1j * second
            else:
                y = np.stack([y, second], axis=2).view(np.result_type(y, "F"))[..., 0]
        self._lead += count * self._down - len(x) * self._up
        return y

    def adopt(self, old: "Polyphase") -> None:
        """Before any input of its own, take over the phase and history of `old`."""
        self.load({"history": old._history, "lead": old._lead})

    def save(self) -> dict[str, Any]:
        return {"history": self._history.copy(), "lead": self._lead}

    def load(self, state: dict[str, Any]) -> None:
        kept = min(self._history.shape[1], state["history"].shape[1])
        self._history[:, :-kept] = 0
        self._history[:, -kept:] = state["history"][:, -kept:]
        self._lead = int(state["lead"])

    def _filtered(self, x: np.ndarray, table: np.ndarray, count: int) -> np.ndarray:
        y = np.empty((count, x.shape[1]), self._dtype)
        # Only the last table to see a block may move the history on.
        history = self._history if table is self._tables[-1] else self._history.copy()
        x_real, y_real = x.view(self._real), y.view(self._real)
        _resample(x_real, y_real, table, self._down, self._lead, history, self._line, self._sums)
        return y


def _phase_table(taps: np.ndarray, up: int, dtype: np.dtype) -> np.ndarray:
    """Row p is taps[p::up] reversed, with zeros in front to make whole vectors."""
    width = -(-len(taps) // (up * LANES)) * LANES
    table = aligned_zeros((up, width), dtype)
    table[:] = np.pad(taps, (0, up * width - len(taps))).reshape(width, up).T[:, ::-1]
    return table


@routine
def _add_lanes(sums: Pointer, count: int) -> None:
    """Replace `count` vectors with their `count` totals."""
    lanes = LANES
    while lanes > 1:
        count = (count + 1) >> 1
        for i in range(count):
            even, odd = deinterleave(load(sums, 2 * i * LANES), load(sums, (2 * i + 1) * LANES))
            store(sums, i * LANES, even + odd)
        lanes >>= 1


@bare_kernel
def _resample(
    x: np.ndarray,
    y: np.ndarray,
    table: np.ndarray,
    down: int,
    lead: int,
    history: np.ndarray,
    line_buffer: np.ndarray,
    sums_buffer: np.ndarray,
) -> None:
    mode = flush_subnormals()
    up, width = table.shape
    columns = x.shape[1]
    line, sums = pointer(line_buffer, 0), pointer(sums_buffer, 0)
    zero = zeros_like(load(line, 0))
    stride, turn = down // up, down % up
    done = 0
    for start in range(0, len(x), _CHUNK):
        size = min(_CHUNK, len(x) - start)
        count = -((lead - size * up) // down)
        for column in range(columns):
            kept, source = pointer(history, column * width), pointer(x, start * columns + column)
            copy_vectors(line, kept, width)
            if columns == 1:  # apart, so that it is vectorised
                for i in range(size):
                    line[width + i] = source[i]
            else:
                for i in range(size):
                    line[width + i] = source[i * columns]
            newest, phase = lead // up, lead % up
            for first in range(0, count, _BATCH):
                batch = min(_BATCH, count - first)
                for i in range(batch):
                    taps, window = pointer(table, phase * width), pointer(line, newest + 1)
                    # Two totals, so that a product need not wait for the one before it.
                    even, odd, k = zero, zero, 0
                    while k + LANES < width:
                        even = add_product(even, load(taps, k), load(window, k))
                        odd = add_product(odd, load(taps, k + LANES), load(window, k + LANES))
                        k += 2 * LANES
                    if k < width:
                        even = add_product(even, load(taps, k), load(window, k))
                    store(sums, i * LANES, even + odd)
                    newest, phase = newest + stride, phase + turn
                    if phase >= up:
                        newest, phase = newest + 1, phase - up
                _add_lanes(sums, batch)
                target = pointer(y, (done + first) * columns + column)
                for i in range(batch):
                    target[i * columns] = sums[i]
            copy_vectors(kept, pointer(line, size), width)
        done += count
        lead += count * down - size * up
    restore_subnormals(mode)
