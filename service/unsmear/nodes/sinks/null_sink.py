"""A sink that discards its input: the `null_sink` node."""

from collections.abc import Sequence

import numpy as np

from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Sink
from unsmear.nodes.core.settings import Settings
from unsmear.nodes.core.steps import Steps


class NullSinkEngine(Engine[Settings]):
    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return x

    def _steps(self, x: np.ndarray, others: Sequence[np.ndarray], y: np.ndarray) -> Steps | None:
        return Steps([], x)


class NullSink(Sink[Settings]):
    """Keeps nothing: y[n] = x[n]."""

    type_name = "null_sink"
    settings_class = Settings
    engine_class = NullSinkEngine
