"""`unsmear design multirate`."""

from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import model_validator

from unsmear.design.one_dimensional.multirate_fit import multirate
from unsmear.design.one_dimensional.multirate_result import MultirateDesign
from unsmear.design.one_dimensional.multirate_search import (
    cheapest_multirate,
    least_error,
)
from unsmear.design.result import FirDesign, to_db
from unsmear.designers.base import Designer, arguments_of
from unsmear.designers.drawing import draw_responses, draw_taps
from unsmear.errors import bad_setting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIZES = ("factor", "g_length", "h_length")
_OPTIONS = ("starts", "alias_weight", "seed")


@arguments_of(multirate, cheapest_multirate)
class Multirate(Designer):
    """Two filters around a lower rate that stand for a narrow-band kernel at less cost.

    Give factor, g_length and h_length; or give snr_db to search for the cheapest design.
    """

    positional = ("kernel",)
    node_type = "multirate"

    @model_validator(mode="after")
    def _sizes_or_snr(self) -> Self:
        fields = type(self).model_fields
        for key in _SIZES if self.snr_db is None else ():
            if getattr(self, key) is None:
                raise bad_setting(key, "is missing; give factor, g_length and h_length, or snr_db")
        for key in (*_SIZES, *_OPTIONS) if self.snr_db is not None else ():
            if getattr(self, key) != fields[key].default:
                raise bad_setting(key, "has no part in the search that snr_db asks for; remove one")
        return self

    def make(self) -> MultirateDesign | FirDesign:
        if self.snr_db is not None:
            return cheapest_multirate(self.kernel, self.snr_db)
        return multirate(**self.arguments())

    def runs_on(self, design: MultirateDesign | FirDesign) -> str:
        return "fir" if isinstance(design, FirDesign) else "multirate"

    def remarks(self, design: MultirateDesign | FirDesign) -> list[str]:
        if isinstance(design, FirDesign):
            return [
                f"A plain FIR is cheaper than any multirate design found for {self.snr_db:g} dB, "
                "so this is the kernel itself, for a `fir` node."
            ]
        kernel = self.kernel.ravel()
        saving = len(kernel) * design.factor / (len(design.g) + len(design.h))
        remarks = [
            f"A plain FIR takes {saving:.3g} times as many multiplies."
            if saving > 1
            else "A plain FIR is no dearer, and exact; raise factor, or shorten the filters."
        ]
        if (limit := -to_db(least_error(kernel, design.factor))) < design.snr_db + 1:
            remarks.append(
                f"Aliasing limits this factor to about {limit:.1f} dB at any length; "
                "lower it for a closer match."
            )
        return remarks

    def draw(self, design: MultirateDesign | FirDesign, figure: "Figure") -> None:
        if isinstance(design, FirDesign):
            left, right = figure.subplots(1, 2)
            draw_taps(left, design.taps, "The kernel: a plain FIR is cheaper")
            draw_responses(right, {"kernel": design.taps}, self.rate)
            return
        (first, second), (misses, gains) = figure.subplots(2, 2)
        draw_taps(first, design.g, f"g, before keeping one sample in {design.factor}")
        draw_taps(second, design.h, "h, after putting the zeros back")
        responses = design.responses()
        errors = responses - design.target
        misses.plot((np.abs(errors) if errors.dtype.kind == "c" else errors).T, linewidth=0.6)
        misses.set(title=f"Error of each response: SNR {design.snr_db:.1f} dB", xlabel="sample")
        misses.grid(alpha=0.3)
        worst = errors[np.linalg.norm(errors, axis=1).argmax()]
        curves = {"kernel": design.target, "mean response": responses.mean(0), "worst error": worst}
        draw_responses(gains, curves, self.rate)
