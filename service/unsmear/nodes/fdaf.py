"""The `fdaf` node."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from unsmear.errors import bad_setting
from unsmear.nodes.adaptive import AdaptiveEngine, AdaptiveNode, AdaptiveSettings
from unsmear.nodes.engine import Ports, Stream
from unsmear.nodes.frozen_error import HeldFilter
from unsmear.nodes.settings import live
from unsmear.nodes.values import check_held

MAX_LENGTH = 65536
MAX_CHANNELS = 256
#: The limit on length x channels. A tap takes about 100 bytes.
MAX_HELD = 16 * MAX_LENGTH


class FdafSettings(AdaptiveSettings):
    default_length: ClassVar[int] = 4096

    length: int | None = live(
        None, "how many taps; without it, as many as `taps` has, or else 4,096", ge=1, le=MAX_LENGTH
    )
    step: float = live(1.0, "the share of each Kalman correction that is made", gt=0, le=1)
    track_drift: bool = live(
        True, "slide the taps to follow a reference that runs on another clock"
    )


class FdafEngine(AdaptiveEngine[FdafSettings]):
    """Taps and input history are in the trackers, one a channel."""

    memory = ("position", "ring", "sums", "bin_width")

    def __init__(self, settings: FdafSettings, ports: Ports) -> None:
        from unsmear.kernels import adaptive
        from unsmear.kernels.path_tracker import PathTracker

        super().__init__(settings, ports)
        del self.weights, self.history
        self.kernels, stream = adaptive, ports.output
        rows = np.broadcast_to(settings.starting_taps().T, (stream.channels, self.length))
        step = 0.0 if settings.frozen else settings.step
        self.trackers = [PathTracker(row, stream.rate, step, settings.track_drift) for row in rows]

    def filter(self, x: np.ndarray, d: np.ndarray, y: np.ndarray) -> None:
        delayed = self.kernels.delay_reference(d, self.ring, self.position, self.settings.delay)
        estimates, divergences = np.empty(x.shape[::-1]), 0
        with np.errstate(all="ignore"):  # overflow is caught as divergence
            for channel, tracker in enumerate(self.trackers):
                divergences += tracker.process(
                    x[:, channel], delayed[:, channel], estimates[channel]
                )
            y[:] = estimates.T
        if not (finite := np.isfinite(y)).all():
            y[~finite] = 0
            divergences = divergences or 1
        if divergences:
            self.counters["divergences"] += divergences
        self.recent.kernels.record_block(self.recent.rings, x, delayed, y, self.position)
        self.kernels.measure_error(
            x, d, delayed, y, self.sums, self.position, self.bin_width, self.give_error
        )

    def held_filter(self) -> HeldFilter:
        return HeldFilter(np.array([tracker.taps[None, ::-1] for tracker in self.trackers]))

    def warm(self) -> None:
        super().warm()
        self.trackers[0].warm()

    def adopt(self, old: Self, changed: frozenset[str]) -> None:
        self.adopt_reference(old)
        for tracker, before in zip(self.trackers, old.trackers, strict=True):
            tracker.adopt(before, keep_taps="taps" not in changed)

    def save(self) -> dict[str, Any]:
        return {**super().save(), "trackers": [tracker.save() for tracker in self.trackers]}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for tracker, saved in zip(self.trackers, state["trackers"], strict=True):
            tracker.load(saved)

    def learnt(self) -> dict[str, Any]:
        taps = np.stack([tracker.taps for tracker in self.trackers], axis=1)
        return {"length": self.length, "taps": taps[:, 0] if taps.shape[1] == 1 else taps}

    def figures(self) -> dict[str, Any]:
        return {**super().figures(), **self._drift()}

    def summary(self) -> dict[str, Any]:
        return {**super().summary(), **self._drift()}

    def _drift(self) -> dict[str, float]:
        rates = [tracker.drift.rate for tracker in self.trackers]
        return {"drift_ppm": 1e6 * float(np.median(rates))} if self.settings.track_drift else {}


class Fdaf(AdaptiveNode[FdafSettings]):
    """Learns a long filter in the frequency domain, to cancel an echo or follow a room.

    With x the last `length` input samples and d the reference, and with no added delay:

        y[n] = w . x        e[n] = d[n - delay] - y[n]

    Every 256 samples, each bin of each partition of 256 taps gets a Kalman correction:

        W += step P conj(X) E / (sum over partitions of P |X|^2 + N)

    P is the variance of W, and N follows the error's power, so a talker at the reference's end
    slows learning. A bolder shadow filter takes over when the path changes. The figure `drift_ppm`
    is how fast the path's delay grows. Signals and taps are real.
    """

    type_name = "fdaf"
    settings_class = FdafSettings
    engine_class = FdafEngine
    faults: ClassVar[Mapping[str, str]] = {
        "divergences": "the estimate was far above the reference, so learning started again from "
        "zero; if this repeats, check `taps` and the levels of both signals"
    }

    @classmethod
    def output_of(
        cls, settings: FdafSettings, stream: Stream, others: tuple[Stream, ...]
    ) -> Stream:
        output, length = super().output_of(settings, stream, others), settings.tap_count
        if output.is_complex:
            raise bad_setting("type", "fdaf takes real signals and taps; use lms for complex ones")
        if length > MAX_LENGTH:
            raise bad_setting(
                "taps", f"{length:,} taps is past the limit of {MAX_LENGTH:,}; set a `length`"
            )
        if stream.channels > MAX_CHANNELS:
            raise bad_setting(
                "input", f"has {stream.channels:,} channels; use at most {MAX_CHANNELS}"
            )
        check_held("length", length, "on", stream.channels, MAX_HELD)
        return output
