"""One entry of a `peq` node's `filters`, and its sections."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, ValidationInfo, model_validator

from unsmear.design.one_dimensional import biquads
from unsmear.errors import bad_setting
from unsmear.nodes.core.settings import Settings, live
from unsmear.nodes.core.values import MAX_CHANNELS, context_of
from unsmear.nodes.filters.sections import Sections

MAX_GAIN_DB = 120
MAX_ORDER = 16
_WIDTHS = ("q", "bandwidth", "slope", "order")
# For each type: the settings it needs, and those of which it takes at most one.
_FORMS = {
    "peaking": (("frequency", "gain_db"), ("q", "bandwidth")),
    "lowshelf": (("frequency", "gain_db"), ("q", "slope")),
    "highshelf": (("frequency", "gain_db"), ("q", "slope")),
    "lowpass": (("frequency",), ("q", "bandwidth", "order")),
    "highpass": (("frequency",), ("q", "bandwidth", "order")),
    "bandpass": (("frequency",), ("q", "bandwidth")),
    "notch": (("frequency",), ("q", "bandwidth")),
    "allpass": (("frequency",), ("q", "bandwidth")),
    "linkwitz_riley_lowpass": (("frequency",), ("order",)),
    "linkwitz_riley_highpass": (("frequency",), ("order",)),
    "gain": (("gain_db",), ()),
}
Channel = Annotated[StrictInt, Field(ge=1, le=MAX_CHANNELS)]


class PeqFilter(Settings):
    type: Literal[tuple(_FORMS)] = live(..., "the kind of filter")  # type: ignore[valid-type]
    frequency: float | None = live(None, "the centre or corner, or a shelf's middle, in Hz", gt=0)
    gain_db: float | None = live(None, "of a peak or shelf", ge=-MAX_GAIN_DB, le=MAX_GAIN_DB)
    q: float | None = live(None, "the quality factor; left out: 0.7071", ge=0.001, le=10000)
    bandwidth: float | None = live(None, "in place of `q`: octaves", ge=0.0001, le=20)
    slope: float | None = live(None, "in place of a shelf's `q`: dB an octave", ge=0.01, le=1000)
    order: int | None = live(
        None, "of a Butterworth (left out: 2) or Linkwitz-Riley (4) filter", ge=1, le=MAX_ORDER
    )
    channels: list[Channel] | None = live(
        None, "those to filter, counted from 1; left out: all", min_length=1
    )
    enabled: bool = live(True, "false bypasses the filter")

    @model_validator(mode="after")
    def _suits_its_type(self, info: ValidationInfo) -> Self:
        needs, widths = _FORMS[self.type]
        for key in ("frequency", "gain_db", *_WIDTHS):
            if getattr(self, key) is None:
                if key in needs:
                    raise bad_setting(key, f"is missing; a {self.type} filter needs it")
            elif key not in needs + widths:
                takes = ", ".join(needs + widths)
                raise bad_setting(key, f"is not for a {self.type} filter, which takes {takes}")
        if len(given := [key for key in widths if getattr(self, key) is not None]) > 1:
            raise bad_setting(given[1], f"is given as well as `{given[0]}`; keep one")
        if self.type.startswith("linkwitz") and self.order and self.order % 2:
            raise bad_setting("order", f"{self.order} is odd; use 2, 4, 6, 8 or another even order")
        if self.slope and self.slope >= (limit := biquads.steepest_slope(self.gain_db or 0)):
            raise bad_setting("slope", f"is too steep for this gain; use less than {limit:.4g}")
        if self.enabled and (rate := context_of(info).rate):
            self.rows(rate)
        return self

    def rows(self, rate: float) -> np.ndarray:
        """Second-order sections, which are stable."""
        if self.frequency is None:
            return biquads.flat_gain(self.gain_db or 0)
        if self.frequency >= rate / 2:
            raise bad_setting(
                "frequency",
                f"{self.frequency:,.10g} Hz is not below half the rate (Nyquist), "
                f"{rate / 2:,.10g} Hz; lower it, disable the filter, or use a higher rate",
            )
        rows = self._designed(max(self.frequency / rate, 1e-30))
        if not Sections(rows[:, :3], rows[:, 3:]).is_stable:
            raise bad_setting(
                "frequency",
                f"at {self.frequency:,.10g} Hz, with a rate of {rate:,.10g} Hz, this filter would "
                "never ring out; move it away from 0 and half the rate, or use a milder `q`",
            )
        return rows

    def _designed(self, frequency: float) -> np.ndarray:
        kind, gain_db = self.type.rpartition("_")[2], self.gain_db or 0
        if kind != self.type:
            return biquads.linkwitz_riley(kind, frequency, self.order or 4)
        if self.order:
            return biquads.butterworth(kind, frequency, self.order)
        q = self.q or biquads.BUTTERWORTH_Q
        if self.bandwidth:
            q = biquads.q_of_bandwidth(self.bandwidth, frequency)
        elif self.slope:
            q = biquads.q_of_slope(self.slope, gain_db)
        return biquads.biquad(kind, frequency, q, gain_db)
