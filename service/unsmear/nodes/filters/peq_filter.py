"""One entry of a `peq` node's `filters`, and its sections."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, PositiveFloat, ValidationInfo, model_validator

from unsmear.design.one_dimensional import biquads
from unsmear.errors import bad_setting
from unsmear.nodes.core.settings import Settings, live
from unsmear.nodes.core.values import context_of
from unsmear.nodes.filters.sections import Sections
from unsmear.nodes.filters.speakers import Channel

MAX_GAIN_DB = 120
MAX_ORDER = 16
# For each type: the settings it needs, and those of which it takes at most one.
_FORMS = {
    "peaking": (("frequency", "gain_db"), ("q", "bandwidth")),
    "lowshelf": (("frequency", "gain_db"), ("q", "slope", "order")),
    "highshelf": (("frequency", "gain_db"), ("q", "slope", "order")),
    "lowpass": (("frequency",), ("q", "bandwidth", "order")),
    "highpass": (("frequency",), ("q", "bandwidth", "order")),
    "bandpass": (("frequency",), ("q", "bandwidth")),
    "notch": (("frequency",), ("q", "bandwidth")),
    "allpass": (("frequency",), ("q", "bandwidth", "order")),
    "linkwitz_riley_lowpass": (("frequency",), ("order",)),
    "linkwitz_riley_highpass": (("frequency",), ("order",)),
    "gain": (("gain_db",), ()),
    "butterworth_lowpass": (("frequency",), ("order",)),
    "butterworth_highpass": (("frequency",), ("order",)),
    "linkwitz_transform": (("frequency", "q", "target_frequency", "target_q"), ()),
    "graphic": (("gains_db",), ("frequencies",)),
    "biquad": (("coefficients",), ()),
}
_VALUES = dict.fromkeys(key for needs, widths in _FORMS.values() for key in needs + widths)
MAX_BANDS = 64


class PeqFilter(Settings):
    model_config = ConfigDict(json_schema_extra=lambda schema: schema.update(forms=_FORMS))

    type: Literal[tuple(_FORMS)] = live(..., "the kind of filter")  # type: ignore[valid-type]
    frequency: float | None = live(None, "the centre or corner, or a shelf's middle, in Hz", gt=0)
    gain_db: float | None = live(None, "of a peak or shelf", ge=-MAX_GAIN_DB, le=MAX_GAIN_DB)
    q: float | None = live(None, "the quality factor; left out: 0.7071", ge=0.001, le=10000)
    bandwidth: float | None = live(None, "in place of `q`: octaves", ge=0.0001, le=20)
    slope: float | None = live(None, "in place of a shelf's `q`: dB an octave", ge=0.01, le=1000)
    order: int | None = live(
        None,
        "of a Butterworth (left out: 2) or Linkwitz-Riley (4) filter; 1 for a first-order shelf "
        "or all-pass",
        ge=1,
        le=MAX_ORDER,
    )
    target_frequency: float | None = live(None, "the resonance that a transform gives, in Hz", gt=0)
    target_q: float | None = live(None, "the Q that a transform gives", ge=0.001, le=10000)
    gains_db: list[Annotated[float, Field(ge=-40, le=40)]] | None = live(
        None, "of a graphic equalizer's bands", min_length=1, max_length=MAX_BANDS
    )
    frequencies: list[PositiveFloat] | None = live(
        None, "of those bands, in Hz; left out: octaves for 10, thirds for 31, and so on"
    )
    coefficients: list[float] | None = live(
        None, "of a biquad: b0, b1, b2, a0, a1, a2", min_length=6, max_length=6
    )
    channels: list[Channel] | None = live(
        None, "those to filter, counted from 1 or by name, such as LFE; left out: all", min_length=1
    )
    enabled: bool = live(True, "false bypasses the filter")

    @model_validator(mode="after")
    def _suits_its_type(self, info: ValidationInfo) -> Self:
        needs, widths = _FORMS[self.type]
        for key in _VALUES:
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
        if (self.order or 0) > 2 and self.type in ("lowshelf", "highshelf", "allpass"):
            raise bad_setting("order", f"is too high for a {self.type} filter; use 1 or 2")
        bands = self.frequencies
        if bands is not None and (
            len(bands) != len(self.gains_db or ()) or any(np.diff(bands) <= 0)
        ):
            raise bad_setting("frequencies", "give one for each of `gains_db`, in rising order")
        if self.coefficients and not (
            self.coefficients[3]
            and np.isfinite(sos := self.rows(1)).all()
            and Sections.of_sos(sos).is_stable
        ):
            raise bad_setting("coefficients", "are unstable; check the signs of a1 and a2")
        if self.slope and self.slope >= (limit := biquads.steepest_slope(self.gain_db or 0)):
            raise bad_setting("slope", f"is too steep for this gain; use less than {limit:.4g}")
        if self.enabled and (rate := context_of(info).rate):
            self.rows(rate)
        return self

    def rows(self, rate: float) -> np.ndarray:
        """Second-order sections, which are stable."""
        if self.coefficients:
            return np.array([self.coefficients]) / self.coefficients[3]
        bands = np.array(self.frequencies or _usual_bands(len(self.gains_db or ())))
        highest = {key: getattr(self, key) or 0 for key in ("frequency", "target_frequency")}
        for key, hertz in {**highest, "frequencies": bands.max(initial=0)}.items():
            if hertz >= rate / 2:
                raise bad_setting(
                    key,
                    f"{hertz:,.10g} Hz is not below half the rate (Nyquist), "
                    f"{rate / 2:,.10g} Hz; lower it, disable the filter, or use a higher rate",
                )
        if self.gains_db:
            return biquads.graphic((bands / rate).clip(1e-6), np.array(self.gains_db))
        if self.frequency is None:
            return biquads.flat_gain(self.gain_db or 0)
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
        if self.frequency and self.q and self.target_frequency and self.target_q:
            target = frequency * self.target_frequency / self.frequency
            return biquads.linkwitz_transform(frequency, self.q, target, self.target_q)
        if self.type.startswith("linkwitz"):
            return biquads.linkwitz_riley(kind, frequency, self.order or 4)
        if self.order == 1:
            return biquads.first_order(kind, frequency, gain_db)
        if self.order and kind in ("lowpass", "highpass"):
            return biquads.butterworth(kind, frequency, self.order)
        q = self.q or biquads.BUTTERWORTH_Q
        if self.bandwidth:
            q = biquads.q_of_bandwidth(self.bandwidth, frequency)
        elif self.slope:
            q = biquads.q_of_slope(self.slope, gain_db)
        return biquads.biquad(kind, frequency, q, gain_db)


def _usual_bands(count: int) -> list[float]:
    """ISO 266's exact centres for 10, 15 and 31 bands; others share 20 Hz to 20 kHz evenly."""
    if count in (10, 15, 31):
        first, step = {10: (15, 3), 15: (14, 2), 31: (13, 1)}[count]
        return [10 ** ((first + step * band) / 10) for band in range(count)]
    return [20 * 1000 ** ((band + 0.5) / count) for band in range(count)]
