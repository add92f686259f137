"""What `unsmear apply --uncertainty` runs."""

from dataclasses import replace
from typing import Any

import numpy as np

from unsmear.errors import bad_setting
from unsmear.nodes.core.settings import fixed
from unsmear.nodes.core.stream import Ports, Stream
from unsmear.nodes.core.values import Taps
from unsmear.nodes.filters.fir import ConvolvingNode, FirEngine, StartingFirSettings


class UncertaintySettings(StartingFirSettings):
    deviations: Taps = fixed(..., "D, where D D^T is the covariance of the taps")


class UncertaintyEngine(FirEngine[UncertaintySettings]):
    def __init__(self, settings: UncertaintySettings, ports: Ports) -> None:
        super().__init__(settings, ports)
        bank = settings.model_copy(update={"taps": settings.deviations})
        one = replace(ports, input=replace(ports.input, channels=1))
        self._banks = [FirEngine(bank, one) for _ in range(ports.input.channels)]

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        y = np.repeat(super().run(x), 2, axis=1)
        for channel, bank in enumerate(self._banks):
            y[:, 2 * channel + 1] = np.linalg.norm(bank.run(x[:, [channel]]), axis=1)
        return y

    def _steps(self, *blocks: Any, **named: Any) -> None:
        return None


class FirWithUncertainty(ConvolvingNode[UncertaintySettings]):
    """An FIR filter, and after each channel its standard uncertainty: u[n] = |(D * x)[n]|."""

    settings_class = UncertaintySettings
    engine_class = UncertaintyEngine

    @classmethod
    def output_of(
        cls, settings: UncertaintySettings, stream: Stream, others: tuple[Stream, ...]
    ) -> Stream:
        if settings.taps.ndim > 1 or len(settings.deviations) != len(settings.taps):
            raise bad_setting("deviations", "do not fit the taps; design the filter again")
        names = stream.carried.get("names") or [""] * stream.channels
        names = [name or f"channel {number}" for number, name in enumerate(names, 1)]
        paired = [each for name in names for each in (name, f"u({name})")]
        carried = stream.carried | {"names": paired}
        return replace(stream, channels=2 * stream.channels, carried=carried)
