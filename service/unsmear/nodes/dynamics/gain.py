"""Gain: the `gain` node."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unsmear.errors import bad_setting
from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Node
from unsmear.nodes.core.settings import Settings, live
from unsmear.nodes.core.steps import Steps
from unsmear.nodes.core.stream import Ports, Stream
from unsmear.nodes.core.values import Number


class GainSettings(Settings):
    gain: Number = live(1.0, "linear factor, real or complex")
    gain_db: float = live(0.0, "further gain, in dB", ge=-300, le=300)

    @property
    def factor(self) -> float | complex:
        return self.gain * 10 ** (self.gain_db / 20)


class GainEngine(Engine[GainSettings]):
    def __init__(self, settings: GainSettings, ports: Ports) -> None:
        from unsmear.kernels.steps.blocks import scale

        super().__init__(settings, ports)
        self.factor, self._scale = np.array([settings.factor], self.dtype), scale

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        y = np.empty(x.shape, self.dtype)
        self._scale(x, y, self.factor)
        return y

    def _steps(self, x: np.ndarray, others: Sequence[np.ndarray], y: np.ndarray) -> Steps | None:
        from unsmear.kernels.steps.table import Block, Call

        return Steps([Call(self._scale, (Block(x), Block(y), self.factor))], y)


class Gain(Node[GainSettings]):
    """Gain: y[n] = gain * 10^(gain_db / 20) * x[n]."""

    type_name = "gain"
    settings_class = GainSettings
    engine_class = GainEngine

    @classmethod
    def output_of(
        cls, settings: GainSettings, stream: Stream, others: tuple[Stream, ...]
    ) -> Stream:
        if abs(settings.factor) > 1e30:
            raise bad_setting("gain", f"a factor of {settings.factor:g} is past the limit of 1e30")
        return replace(stream, is_complex=stream.is_complex or isinstance(settings.gain, complex))
