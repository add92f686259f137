"""Source of PAM, PSK and QAM symbols: the `symbols` node."""

import math
from typing import Any

import numpy as np

from unsmear.design.modulations import bits_per_symbol, points, root_raised_cosine
from unsmear.nodes.channels.random_sequence import key_for
from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Source
from unsmear.nodes.core.settings import Settings, fixed
from unsmear.nodes.core.stream import Ports, Stream
from unsmear.nodes.core.values import MAX_CHANNELS, Samples
from unsmear.nodes.radio.modulation import ModulationName

DEFAULT_ROLLOFF, DEFAULT_SPAN = 0.35, 16
MAX_SPAN = MAX_SAMPLES_PER_SYMBOL = 256


class SymbolsSettings(Settings):
    modulation: ModulationName = fixed("qpsk", "the constellation")
    duration: Samples | None = fixed(None, "how many symbols; left out: it never ends")
    seed: int = fixed(0, "the same seed and node name give the same symbols", ge=0, lt=2**63)
    channels: int = fixed(1, "each has its own symbols", ge=1, le=MAX_CHANNELS)
    samples_per_symbol: int = fixed(
        1, "above 1, symbols are root-raised-cosine pulses", ge=1, le=MAX_SAMPLES_PER_SYMBOL
    )
    rolloff: float = fixed(DEFAULT_ROLLOFF, "a pulse's excess bandwidth", ge=0, le=1)
    span: int = fixed(DEFAULT_SPAN, "how many symbols a pulse lasts", ge=2, le=MAX_SPAN)
    complex: bool = fixed(False, "give bpsk and pam4 as complex samples too")


class SymbolsEngine(Engine[SymbolsSettings]):
    memory = ("key", "position", "finished")

    def __init__(self, settings: SymbolsSettings, ports: Ports) -> None:
        from unsmear.kernels.filters.polyphase import Polyphase
        from unsmear.kernels.radio.symbols import draw_symbols

        super().__init__(settings, ports)
        self.key = key_for(settings.seed, Symbols.type_name, ports.name)
        self.position = 0
        self._draw, self._bits = draw_symbols, bits_per_symbol(settings.modulation)
        self._points = points(settings.modulation).astype(self.dtype)
        self._shaper = None
        if (spacing := settings.samples_per_symbol) > 1:
            pulse = root_raised_cosine(spacing, settings.rolloff, settings.span) * spacing**0.5
            self._shaper = Polyphase(pulse, spacing, 1, self.dtype, settings.channels)

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        duration, channels = self.settings.duration, self.settings.channels
        count = len(x) if duration is None else min(len(x), duration - self.position)
        y = np.empty((count, channels), self.dtype)
        self._draw(y.ravel(), self._points, self.key, self.position * channels, self._bits)
        self.position += count
        self.finished = self.position == duration
        return self._shaper.process(y) if self._shaper else y

    def save(self) -> dict[str, Any]:
        return {**super().save(), **(self._shaper.save() if self._shaper else {})}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        if self._shaper:
            self._shaper.load(state)

    def adopt(self, old: "SymbolsEngine", changed: frozenset[str]) -> None:
        self.load(old.save())


class Symbols(Source[SymbolsSettings]):
    """Random Gray-coded symbols a[k] of unit power, at the pipeline's rate.

    With S = `samples_per_symbol` above 1, the output runs S times as fast, still at unit power:
    y[n] = sqrt(S) sum over k of a[k] p[n - k S], where p is a root-raised-cosine pulse of unit
    energy that peaks after `span` / 2 symbols. `duration` and `read(count)` count symbols.
    """

    type_name = "symbols"
    settings_class = SymbolsSettings
    engine_class = SymbolsEngine

    @classmethod
    def length_of(cls, settings: SymbolsSettings) -> float | None:
        return math.inf if settings.duration is None else settings.duration

    @classmethod
    def unshaped(cls, settings: SymbolsSettings) -> SymbolsSettings | None:
        if settings.samples_per_symbol == 1:
            return None
        return settings.model_copy(update={"samples_per_symbol": 1})

    @classmethod
    def output_of(
        cls, settings: SymbolsSettings, stream: Stream, others: tuple[Stream, ...]
    ) -> Stream:
        output = Stream(
            stream.rate * settings.samples_per_symbol,
            settings.channels,
            settings.complex or points(settings.modulation).dtype.kind == "c",
            stream.double,
        ).tagged(modulation=settings.modulation, symbol_rate=stream.rate)
        if settings.samples_per_symbol == 1:
            return output
        return output.tagged(rolloff=settings.rolloff, span=settings.span)
