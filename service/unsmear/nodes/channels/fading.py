"""The first stage of a channel: its paths, still or fading."""

import math
from typing import Any

import numpy as np

from unsmear.nodes.channels.channel_settings import MAX_SPAN, ChannelSettings
from unsmear.nodes.channels.impairments import Drifting
from unsmear.nodes.channels.random_sequence import key_for
from unsmear.nodes.core.stream import Ports
from unsmear.nodes.filters.fir import FirEngine


class Fading(Drifting):
    """Each path's gain is a function of the key and of the Doppler cycles gone by, in knots."""

    memory = (*Drifting.memory, "key", "history")

    def __init__(self, settings: ChannelSettings, ports: Ports) -> None:
        from unsmear.kernels.radio import channel

        stream = ports.input
        super().__init__(settings, ports, channel.KNOTS_A_CYCLE * settings.doppler / stream.rate)
        self._kernels = channel
        self.key = key_for(settings.seed, "channel", ports.name)
        self._paths = paths = settings.paths(stream.rate)
        self._pulses = paths.pulses.astype(stream.real_dtype)
        self.history = stream.zeros(max(paths.length, min(settings.max_length, MAX_SPAN)))
        k = np.zeros(len(paths.starts))
        k[:1] = settings.k_factor or 0
        self._steady = (paths.gains.T * np.sqrt(k / (k + 1)))[..., None]
        self._scattered = (paths.gains.T * np.sqrt(1 / (k + 1)))[..., None]
        self._held: tuple[tuple[int, int], np.ndarray] | None = None

    def warm(self) -> None:
        real, channels = self._pulses.dtype, self.ports.output.channels
        self._fade(np.zeros((1, 0), real), np.zeros((0, 2 * channels), real), 0, self._knots(0), 0)

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        real, batch_size, kept = self._pulses.dtype, self._kernels.BATCH, len(self.history)
        joined = np.concatenate([self.history, x])
        self.history = joined[len(x) :].copy()
        rows = np.ascontiguousarray(joined.T, self.dtype).view(real)
        y, done = np.empty((len(x), 2 * self.ports.output.channels), real), 0
        while done < len(x):
            batch, first = divmod(self.now, batch_size)
            count = len(x) - done
            if first + count * self.step > batch_size:
                count = min(count, math.ceil((batch_size - first) / self.step))
            self._fade(rows, y[done : done + count], kept + done, self._knots(int(batch)), first)
            self.count += count
            done += count
        return y.view(self.dtype)

    def taps(self) -> np.ndarray:
        """Those that the next sample meets."""
        batch, place = divmod(self.now, self._kernels.BATCH)
        k, t = int(place), place % 1
        weights = np.vander([t], 4)[0] @ np.linalg.inv(np.vander([-1, 0, 1, 2]))
        return self._paths.taps((self._knots(int(batch))[..., k : k + 4] @ weights).T)

    def load(self, state: dict[str, Any]) -> None:
        silence = np.zeros_like(self.history)
        super().load(state)
        self.history = np.concatenate([silence, self.history])[-len(silence) :]

    def take_input_from(self, still: FirEngine) -> None:
        planes = np.ascontiguousarray(still.save()["history"][-len(self.history) :])
        self.history[-len(planes) :] = planes.view(self.history.dtype)

    def give_input_to(self, still: FirEngine) -> None:
        planes = self.history.view(self._pulses.dtype)
        still.load({"position": len(planes), "history": planes})

    def _fade(self, x: np.ndarray, y: np.ndarray, end: int, knots: np.ndarray, at: float) -> None:
        starts = self._paths.starts
        self._kernels.fade(x, y, end, starts, self._pulses, knots, float(at), self.step)

    def _knots(self, batch: int) -> np.ndarray:
        held = self._held
        if held is None or held[0] != (self.key, batch):
            labels = self._paths.labels
            shape = self.ports.output.channels, len(labels), self._kernels.BATCH + 3
            knots = np.empty(shape, complex)
            self._kernels.fill_knots(knots, self.key, labels, batch)
            self._held = held = (self.key, batch), knots * self._scattered + self._steady
        return held[1]
