"""Level meter: the `meter` node."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from unsmear.design.result import to_db
from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Sink
from unsmear.nodes.core.settings import Settings, live
from unsmear.nodes.core.steps import Steps
from unsmear.nodes.core.stream import Ports
from unsmear.nodes.core.values import Samples, to_samples

#: `status` stays small: it lists this many channels.
MAX_LISTED = 64


class MeterSettings(Settings):
    window: Samples | None = live(
        None, "the time constant of the readings; left out: 300 ms", ge=1, le=2**31
    )


class MeterEngine(Engine[MeterSettings]):
    memory = ("levels", "weight", "overs")

    def __init__(self, settings: MeterSettings, ports: Ports) -> None:
        from unsmear.kernels.filters.levels import follow_levels

        super().__init__(settings, ports)
        window = settings.window or max(1, to_samples("300 ms", ports.input.rate))
        self._keep, self._kernel = math.exp(-1 / window), follow_levels
        self.levels = np.zeros((3, ports.input.channels))
        #: How much of the window holds samples, so that the first readings are not too low.
        self.weight = 0.0
        self.overs = 0

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        sizes = np.abs(x) if self.ports.input.is_complex else x
        self.overs += self._kernel(sizes, self._keep, self.levels)
        self.weight = 1 - (1 - self.weight) * self._keep ** len(x)
        return x

    def _steps(self, x: np.ndarray, others: Sequence[np.ndarray], y: np.ndarray) -> Steps | None:
        from unsmear.kernels.steps.table import Block, Call

        if self.ports.input.is_complex:
            return None
        weight, overs = self.weight, self.overs

        def sync(elapsed: int, total: int) -> None:
            self.weight, self.overs = 1 - (1 - weight) * self._keep**elapsed, overs + total

        return Steps([Call(self._kernel, (Block(x), self._keep, self.levels))], x, sync)

    def figures(self) -> dict[str, Any]:
        power, peak, most = self.levels[:, :MAX_LISTED].tolist()
        return {
            "rms_db": [to_db(value / (self.weight or 1)) for value in power],
            "peak_db": [to_db(value * value) for value in peak],
            "max_db": [to_db(value * value) for value in most],
            "overs": self.overs,
        }


class Meter(Sink[MeterSettings]):
    """Level meter: each channel's level in dBFS, for `status`. It passes its input on.

    With k = exp(-1 / window), `rms_db` follows p[n] = k p[n-1] + (1 - k) |x[n]|^2, and `peak_db`
    follows max(k peak[n-1], |x[n]|). `max_db` is the largest sample so far, and `overs` counts
    those past full scale.
    """

    type_name = "meter"
    settings_class = MeterSettings
    engine_class = MeterEngine
