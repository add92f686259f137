"""Maximum-likelihood sequence estimation (MLSE): the `mlse` node."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from unsmear.design.modulations import points
from unsmear.errors import bad_setting
from unsmear.nodes.adaptive.base import MAX_STORED, resized
from unsmear.nodes.adaptive.equalizer import MAX_TRAINING
from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Node
from unsmear.nodes.core.settings import fixed, live
from unsmear.nodes.core.stream import Ports, Stream
from unsmear.nodes.core.values import Samples, Taps
from unsmear.nodes.radio.modulation import ModulationName, ModulationSettings
from unsmear.nodes.radio.symbol_format import check_one_sample_a_symbol, symbol_format

MAX_STATES = 4096
MAX_BRANCHES = 2**18
#: Survivors have merged after this many symbols, for any number of taps within the limit.
DEPTH = 64
DEFAULT_LENGTH = 5


class MlseSettings(ModulationSettings):
    links = ("reference",)

    taps: Taps | None = live(None, "the channel, a tap a symbol; with a reference, where to start")
    reference: str | None = fixed(None, "the node that sent the symbols, to learn the taps from")
    length: int | None = fixed(
        None, "how many taps; left out: as many as `taps` has, or else 5", ge=1, le=13
    )
    delay: Samples = fixed(0, "how far the channel's first tap lags the reference", le=2**16)
    training: int | None = fixed(
        None,
        "how many symbols of the reference to learn from, before decisions take its place; "
        "left out: all",
        ge=0,
        le=MAX_TRAINING,
    )
    modulation: ModulationName | None = fixed(None, "left out: as upstream")

    @property
    def tap_count(self) -> int:
        return self.length or (DEFAULT_LENGTH if self.taps is None else len(self.taps))


class MlseEngine(Engine[MlseSettings]):
    memory = ("position", "taps", "rings", "metrics", "choices", "expected")
    lessons = ("taps",)

    def __init__(self, settings: MlseSettings, ports: Ports) -> None:
        from unsmear.kernels.radio.detection import viterbi

        super().__init__(settings, ports)
        self._viterbi, channels, length = viterbi, ports.input.channels, settings.tap_count
        self._points = points(settings.modulation_on(ports.output)).astype(complex)
        learnt = MAX_TRAINING if ports.others else -1
        self._training = learnt if settings.training is None else settings.training
        given = np.zeros(1) if settings.taps is None else settings.taps
        self.position, self.taps = 0, np.zeros((channels, length), complex)
        self.taps[:] = resized(given.T, length)
        self.rings = np.zeros((channels, 3, 3 * DEPTH + settings.delay), complex)
        states = len(self._points) ** (length - 1)
        self.metrics = np.zeros((channels, 2, states))
        self.choices = np.zeros((channels, 2 * DEPTH, states), np.int16)
        self.expected = np.zeros((channels, 2, states * len(self._points)))

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        reference = np.broadcast_to(others[0] if others else x, x.shape)
        y = np.empty(x.shape[::-1], complex)
        clock = self.position, self.settings.delay, self._training
        for c, taps in enumerate(self.taps):
            signals = x[:, c].astype(complex), reference[:, c].astype(complex), y[c]
            trellis = self.metrics[c], self.choices[c], self.expected[c]
            self._viterbi(signals, self._points, taps, self.rings[c], trellis, clock)
        self.position += len(x)
        return (y if self.ports.output.is_complex else y.real).T.astype(self.dtype, order="C")

    def adopt(self, old: Self, changed: frozenset[str]) -> None:
        taps, same = self.taps, self.taps.shape == old.taps.shape
        self.load({name: getattr(old if same else self, name) for name in self.memory})
        self.position, self.rings = old.position, old.rings.copy()
        if "taps" in changed:
            self.taps = taps

    def reach(self) -> int:
        return 2 * DEPTH + self.settings.tap_count + self.settings.delay

    def learnt(self) -> dict[str, Any]:
        if self._training < 0:
            return {}
        rows = self.taps.copy() if self.taps.imag.any() else self.taps.real.copy()
        return {"taps": rows[0] if len(rows) == 1 else rows.T}


class Mlse(Node[MlseSettings]):
    """Maximum-likelihood sequence estimator (MLSE), by the Viterbi algorithm (Forney, 1972).

    y[n] = a[n - 128], for the symbols a that minimise the sum over n of
    |x[n] - sum over k of taps[k] a[n - k]|^2. It needs M^(length - 1) states for M points, and at
    most 4,096. With a `reference` or `training`, NLMS learns the taps.
    """

    type_name = "mlse"
    settings_class = MlseSettings
    engine_class = MlseEngine
    _looks_ahead = True

    @classmethod
    def spacing_of(cls, settings: MlseSettings, stream: Stream) -> int:
        check_one_sample_a_symbol(stream)
        return 1

    @classmethod
    def output_of(
        cls, settings: MlseSettings, stream: Stream, others: tuple[Stream, ...]
    ) -> Stream:
        check_one_sample_a_symbol(stream)
        name, taps, length = (
            settings.required_on(stream, *others),
            settings.taps,
            settings.tap_count,
        )
        if not others and (taps is None or settings.training):
            raise bad_setting(
                "reference", "is missing; name the node that sent the symbols, or give only `taps`"
            )
        widths = [("reference", other.channels) for other in others]
        for key, width in (*widths, ("taps", 1 if taps is None else taps.size // len(taps))):
            if width not in (1, stream.channels):
                raise bad_setting(key, "give it one channel, or as many as the input")
        count = len(points(name))
        most = max(
            n for n in range(1, 14) if count ** (n - 1) <= MAX_STATES and count**n <= MAX_BRANCHES
        )
        if max(length, 0 if taps is None else len(taps)) > min(most, settings.length or most):
            raise bad_setting(
                "length" if taps is None or (settings.length or 0) > most else "taps",
                f"{count} points and the limit of {MAX_STATES:,} states allow at most {most} taps, "
                "and no more than `length`; use fewer, or a decision-feedback equalizer",
            )
        if stream.channels * (2 * DEPTH * count ** (length - 1) + settings.delay) > MAX_STORED:
            raise bad_setting("length", "is too much to hold on so many channels; use fewer")
        sent = symbol_format(stream)
        return replace(
            stream, is_complex=stream.is_complex or np.iscomplexobj(points(name))
        ).tagged(
            modulation=name,
            training=max(sent.training, settings.training or 0),
            lag=sent.lag + 2 * DEPTH,
        )

    @classmethod
    def delay_of(cls, settings: MlseSettings, stream: Stream) -> float:
        return 2 * DEPTH

    @classmethod
    def tail_of(cls, settings: MlseSettings, stream: Stream) -> float:
        return 2 * DEPTH
