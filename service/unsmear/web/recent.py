"""The latest unbroken stretch of each signal that is being listened to."""

import time
from collections import deque
from typing import Any

import numpy as np

MAX_SAMPLES = 8192
MAX_VALUES = 2**17
MIN_SAMPLES = 16
#: A meter shows the highest peak of about this long.
PEAK_SECONDS = 1.0


def window_of(channels: int) -> int:
    """How many samples the plots of such a signal are made from."""
    return max(MIN_SAMPLES, min(MAX_SAMPLES, MAX_VALUES // channels))


class Recent:
    def __init__(self) -> None:
        #: By node: the position after its last sample, and the samples.
        self._kept: dict[str, tuple[int, np.ndarray]] = {}
        self._peaks: dict[str, deque[tuple[float, np.ndarray]]] = {}
        self._overs: dict[str, Any] = {}

    def levels(self, node: str) -> tuple[Any, Any]:
        """For each channel: its recent peak, and how many stretches have passed full scale."""
        since = time.monotonic() - PEAK_SECONDS
        peaks = [peaks for when, peaks in self._peaks.get(node, deque()).copy() if when > since]
        return np.max(peaks, axis=0) if peaks else 0, self._overs.get(node, 0)

    def add(self, node: str, position: int, x: np.ndarray) -> None:
        end, kept = self._kept.get(node, (None, x))
        joined = np.concatenate([kept, x]) if end == position else x
        peaks = np.abs(x).max(axis=0, initial=0)
        self._peaks.setdefault(node, deque(maxlen=256)).append((time.monotonic(), peaks))
        self._overs[node] = self._overs.get(node, 0) + (peaks > 1)
        self._kept[node] = position + len(x), joined[-window_of(x.shape[1]) :]

    def of(self, node: str) -> tuple[int, np.ndarray] | None:
        """The position of the first sample, and the samples."""
        if (kept := self._kept.get(node)) is None:
            return None
        return kept[0] - len(kept[1]), kept[1]
