"""Automatic gain control (AGC): the `agc` node."""

import math
from typing import Any

import numpy as np

from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Node
from unsmear.nodes.core.settings import Settings, live
from unsmear.nodes.core.stream import Ports
from unsmear.nodes.core.values import Samples


class AgcSettings(Settings):
    level: float = live(1.0, "the output's RMS", ge=1e-30, le=1e30)
    attack: Samples = live(256, "the time constant when the input grows", ge=1, le=2**40)
    release: Samples = live(4096, "the time constant otherwise", ge=1, le=2**40)
    max_gain_db: float = live(
        100.0, "samples that would need more gain are silence, and leave it as it is", ge=0, le=300
    )


class AgcEngine(Engine[AgcSettings]):
    memory = ("powers",)

    def __init__(self, settings: AgcSettings, ports: Ports) -> None:
        from unsmear.kernels.filters.levels import automatic_gain

        super().__init__(settings, ports)
        floor = settings.level**2 * 10 ** (-settings.max_gain_db / 10)
        self._settings = settings.level, float(settings.attack), float(settings.release), floor
        self._kernel, self.powers = automatic_gain, np.zeros((ports.input.channels, 3))

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        y = np.empty_like(x)
        self._kernel(x, y, self.powers, self._settings)
        return y

    def figures(self) -> dict[str, Any]:
        power = max(float(self.powers[0, 1]), self._settings[3])
        return {"gain_db": 10 * math.log10(self.settings.level**2 / power)}


class Agc(Node[AgcSettings]):
    """Automatic gain control (AGC), for each channel: y[n] = level * x[n] / sqrt(p[n]).

    p is the mean of |x|^2 with the time constant `release`. When the mean over `attack` is 3 dB
    above that, p follows it; when it is 3 dB below, p falls towards it in decibels. So the level
    has no bias, and no output is more than 17 dB above it.
    """

    type_name = "agc"
    settings_class = AgcSettings
    engine_class = AgcEngine
