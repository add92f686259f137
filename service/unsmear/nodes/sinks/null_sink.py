"""A sink that discards its input: the `null_sink` node."""

import numpy as np

from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Sink
from unsmear.nodes.core.settings import Settings


class NullSinkEngine(Engine[Settings]):
    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return x


class NullSink(Sink[Settings]):
    """Keeps nothing: y[n] = x[n]."""

    type_name = "null_sink"
    settings_class = Settings
    engine_class = NullSinkEngine
