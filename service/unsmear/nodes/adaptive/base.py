"""What the nodes that learn their taps from a reference have in common."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np

from unsmear.errors import bad_setting
from unsmear.nodes.adaptive import error_figures
from unsmear.nodes.adaptive.frozen_error import HeldFilter, RecentSignal
from unsmear.nodes.core.engine import Engine
from unsmear.nodes.core.node import Node
from unsmear.nodes.core.settings import Settings, fixed, live
from unsmear.nodes.core.stream import Ports, Stream
from unsmear.nodes.core.values import MAX_TAPS, Context, Samples, Taps

MAX_DELAY = 2**20
# Over all channels, for the taps and for the delayed reference.
MAX_STORED = 2**24
# Room beyond what the filter and the delay need, so that buffers turn over rarely.
_SPARE = 512


class TapsSettings(Settings):
    """For any node that learns taps, with a reference or blind."""

    default_length: ClassVar[int] = 32

    length: int | None = live(
        None, "how many taps; without it, as many as `taps` has, or else 32", ge=1, le=MAX_TAPS
    )
    taps: Taps | None = live(None, "taps to start from, padded or cut to `length`; else zeros")
    frozen: bool = live(False, "filter with the taps as they are, and learn nothing")
    output: Literal["estimate", "error"] = live(
        "estimate", "the filtered input, or what it should be minus that"
    )

    @property
    def reference_delay(self) -> int:
        return 0

    @property
    def needs_reference(self) -> bool:
        return False

    @property
    def tap_count(self) -> int:
        return self.length or (self.default_length if self.taps is None else len(self.taps))

    def starting_taps(self) -> np.ndarray:
        return resized((np.zeros(1) if self.taps is None else self.taps).T, self.tap_count).T

    def changed(self, changes: Mapping[str, Any], context: Context) -> Self:
        new = super().changed(changes, context)
        brings_taps = "taps" in changes and "length" not in changes
        if brings_taps and new.taps is not None and len(new.taps) > new.tap_count:
            return new.changed({"length": len(new.taps)}, context)  # or some would be lost
        return new


class AdaptiveSettings(TapsSettings):
    links = ("reference",)

    reference: str | None = fixed(None, "the node whose signal the output should match")
    delay: Samples = live(0, "how far the output lags the reference", le=MAX_DELAY)

    @property
    def reference_delay(self) -> int:
        return self.delay

    @property
    def needs_reference(self) -> bool:
        return not (self.frozen and self.output == "estimate")


A = TypeVar("A", bound=TapsSettings)


def resized(taps: np.ndarray, length: int) -> np.ndarray:
    """A copy, padded with zeros or cut along its last axis."""
    result = np.zeros((*taps.shape[:-1], length), taps.dtype)
    result[..., : taps.shape[-1]] = taps[..., :length]
    return result


def joined(planes: np.ndarray) -> np.ndarray:
    """From the kernels' layout to a double-precision row a channel, newest sample first."""
    rows = planes[..., ::-1].astype(np.float64)
    return rows[:, 0] if rows.shape[1] == 1 else rows[:, 0] + 1j * rows[:, 1]


class AdaptiveEngine(Engine[A]):
    """Holds taps, input history, the delayed reference and the error sums.

    `kernels.adaptive.reference_and_error` gives the layout. A subclass supplies `filter`.
    """

    memory: ClassVar[tuple[str, ...]] = (
        "position",
        "weights",
        "history",
        "ring",
        "sums",
        "bin_width",
    )
    #: Keep taps and history in double precision, whatever the stream's.
    always_double: ClassVar[bool] = False
    #: What to do when the taps chase the reference and are of little use held still.
    remedy: ClassVar[str] = "lower `step`"

    def __init__(self, settings: A, ports: Ports) -> None:
        super().__init__(settings, ports)
        stream = ports.output
        self.length = settings.tap_count
        self.real_dtype = stream.real_dtype
        self.give_error = settings.output == "error"
        self.position = 0
        self.weights = self.split(settings.starting_taps().T)
        channels, parts, _ = self.weights.shape
        self.history = np.zeros((channels, parts, 2 * self.length + _SPARE), self.weights.dtype)
        self.ring = np.zeros((settings.reference_delay + _SPARE, channels * parts), self.real_dtype)
        self.sums = error_figures.empty_sums()
        self.bin_width = 1
        self.recent = self.empty_recent()

    def empty_recent(self) -> RecentSignal:
        return RecentSignal(self.ports, self.real_dtype, self.length)

    def held_filter(self) -> HeldFilter:
        return HeldFilter(self.weights)

    def filter(self, x: np.ndarray, d: np.ndarray, y: np.ndarray) -> None:
        """Fill `y`, learn from the undelayed reference `d`, and add to `sums`."""
        raise NotImplementedError

    def make_room(self, count: int) -> None:
        """Prepare `sums` and `recent` for `count` more samples."""
        self.recent.head = self.position + count
        while self.position + count > error_figures.BINS * self.bin_width:
            self.sums = error_figures.with_wider_bins(self.sums)
            self.bin_width *= 2

    def run(self, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        self.make_room(len(x))
        y = np.empty(x.shape, self.dtype)
        d = others[0] if others else np.zeros_like(y)
        if d.shape != x.shape:
            d = np.repeat(d, x.shape[1], axis=1)
        if self.dtype is self.real_dtype:
            self.filter(x, d, y)
        else:
            self.filter(self._parts(x), self._parts(d), self._parts(y))
        self.position += len(x)
        return y

    def warm(self) -> None:
        super().warm()
        self.recent.warm()

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self.recent.restart(self.position)

    def adopt(self, old: Self, changed: frozenset[str]) -> None:
        self.adopt_reference(old)
        if "taps" not in changed:
            self.weights = self.fitted(old.weights)
        self.window()[:] = self.fitted(old.window())

    def adopt_reference(self, old: "AdaptiveEngine") -> None:
        """Carry on with the position, the delayed reference and the error sums."""
        self.position, self.sums, self.bin_width = old.position, old.sums.copy(), old.bin_width
        kept = np.arange(old.position - min(len(self.ring), len(old.ring)), old.position)
        self.ring[kept % len(self.ring)] = old.ring[kept % len(old.ring)]
        if self.settings.reference_delay == old.settings.reference_delay:
            self.recent.adopt(old.recent, self.position)
        else:
            self.recent.restart(self.position)

    def window(self, position: int | None = None) -> np.ndarray:
        """A view of the last `length` input samples; `position` says how many have come."""
        newest = (self.position if position is None else position) - 1
        start = newest % (self.history.shape[2] - self.length) + 1
        return self.history[..., start : start + self.length]

    def split(self, rows: np.ndarray) -> np.ndarray:
        """The reverse of `joined`. One row serves every channel."""
        stream = self.ports.output
        dtype = np.float64 if self.always_double else stream.real_dtype
        planes = np.empty((stream.channels, 1 + stream.is_complex, rows.shape[-1]), dtype)
        planes[:, 0] = rows.real[..., ::-1]
        if stream.is_complex:
            planes[:, 1] = rows.imag[..., ::-1]
        return planes

    def fitted(self, planes: np.ndarray) -> np.ndarray:
        """Another engine's taps or window, padded or cut to this one's length."""
        return resized(planes[..., ::-1], self.length)[..., ::-1].copy()

    def reach(self) -> int:
        return self.length + self.settings.reference_delay

    def learnt(self) -> dict[str, Any]:
        rows = joined(self.weights)
        return {"length": self.length, "taps": rows[0] if len(rows) == 1 else rows.T.copy()}

    def figures(self) -> dict[str, Any]:
        return {**error_figures.recent_error(self.sums), **self._frozen_figures(final=False)}

    def summary(self) -> dict[str, Any]:
        whole_run = error_figures.whole_run(self.sums, self.bin_width, self.position)
        return {**whole_run, **self._frozen_figures(final=True)}

    def _frozen_figures(self, final: bool) -> dict[str, Any]:
        if not isinstance(self.settings, AdaptiveSettings):  # a blind node has no reference
            return {}
        return self.recent.figures(self.position, self.held_filter, self.remedy, final)

    def _parts(self, block: np.ndarray) -> np.ndarray:
        return block.astype(self.dtype, copy=False).view(self.real_dtype)


class AdaptiveNode(Node[A]):
    """A filter for each channel, learnt from a reference of one channel or as many."""

    @classmethod
    def output_of(cls, settings: A, stream: Stream, others: tuple[Stream, ...]) -> Stream:
        if not others and settings.needs_reference:
            raise bad_setting(
                "reference",
                "is missing; name the node whose signal the output should match "
                "(alone, call process(x, reference=d))",
            )
        taps = np.zeros(1) if settings.taps is None else settings.taps
        widths = [("reference", other.channels) for other in others]
        for key, channels in (*widths, ("taps", taps.size // len(taps))):
            if channels not in (1, stream.channels):
                raise bad_setting(
                    key,
                    f"has {channels} channels and the input has {stream.channels}; "
                    "give it one channel, or as many as the input",
                )
        for key, size in (("length", settings.tap_count), ("delay", settings.reference_delay)):
            if size * stream.channels > MAX_STORED:
                raise bad_setting(
                    key,
                    f"{size:,} on {stream.channels:,} channels is past the limit of "
                    f"{MAX_STORED:,} in all; use less",
                )
        is_complex = taps.dtype.kind == "c" or any(s.is_complex for s in (stream, *others))
        return replace(stream, is_complex=is_complex)

    @classmethod
    def delay_of(cls, settings: A, stream: Stream) -> float:
        return settings.reference_delay

    @classmethod
    def tail_of(cls, settings: A, stream: Stream) -> int:
        return settings.tap_count - 1

    def get(self) -> dict[str, Any]:
        if self._running:
            return super().get()
        taps = self._settings.starting_taps()
        return {**super().get(), "length": len(taps), "taps": taps}

    @property
    def taps(self) -> np.ndarray:
        """The taps learnt so far, `(length,)` or `(length, channels)`, as `fir` takes them."""
        return self.get()["taps"]

    def _as_entry(self) -> dict[str, Any]:
        return super()._as_entry() | (self._running.engine.learnt() if self._running else {})
