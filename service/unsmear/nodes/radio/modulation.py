"""The `modulation`, `constellation` and `preamble` settings, which several nodes share."""

import re
from typing import Annotated, Any, Self, get_args

import numpy as np
from pydantic import AfterValidator, BeforeValidator, model_validator

from unsmear.design.modulations import Modulation, name_for, points
from unsmear.errors import bad_setting, shown, suggest
from unsmear.nodes.core.settings import Settings, fixed
from unsmear.nodes.core.stream import Stream
from unsmear.nodes.core.values import Grid, to_array
from unsmear.nodes.radio.symbol_format import symbol_format

MAX_POINTS = 1024
MIN_PREAMBLE, MAX_PREAMBLE = 16, 1024

_NAMES = get_args(Modulation)
_ALIASES = {"psk8": "8psk", "qam16": "16qam", "qam64": "64qam", "4pam": "pam4"}
_ALIASES |= {"qam4": "qpsk", "4qam": "qpsk", "π4dqpsk": "pi4dqpsk", "offsetqpsk": "oqpsk"}


def _name(value: object) -> str:
    name = re.sub(r"[-_ /]", "", value[:100].lower()) if isinstance(value, str) else ""
    name = _ALIASES.get(name, name)
    if name not in _NAMES:
        raise ValueError(f"{shown(value)} is not a modulation; {suggest(name, _NAMES)}")
    return name


#: A modulation, in any letter case, and as `16-QAM` or `qam16` too.
ModulationName = Annotated[Modulation, BeforeValidator(_name)]


def _in_a_row(values: np.ndarray) -> np.ndarray:
    """Two real columns are I and Q."""
    if values.ndim == 2 and values.shape[1] == 2 and len(values) > 1 and values.dtype.kind != "c":
        return to_array(values[:, 0] + 1j * values[:, 1])
    if values.size != max(values.shape):
        raise ValueError("has several columns; give one of complex numbers, or two, of I and Q")
    return values.ravel()


def _constellation(values: np.ndarray) -> np.ndarray:
    count = len(values := _in_a_row(values))
    if not 2 <= count <= MAX_POINTS or count & (count - 1):
        raise ValueError(
            f"has {count:,} point(s); give 2, 4, 8 and so on up to {MAX_POINTS:,}, "
            "in the order of their bits"
        )
    close = np.abs(values[:, None] - values) <= 1e-4 * np.abs(values).max()
    if len(twins := np.argwhere(np.triu(close, 1))):
        raise ValueError(f"points {twins[0, 0]} and {twins[0, 1]} are the same; make them differ")
    return values


def _preamble(values: np.ndarray) -> np.ndarray:
    count = len(values := _in_a_row(values))
    if not MIN_PREAMBLE <= count <= MAX_PREAMBLE:
        raise ValueError(f"has {count:,} symbol(s); give {MIN_PREAMBLE} to {MAX_PREAMBLE:,}")
    if not values.all():
        raise ValueError("holds a 0; give the symbols, such as 1 and -1, and not their bits")
    return values


Constellation = Annotated[Grid, AfterValidator(_constellation)]
Preamble = Annotated[Grid, AfterValidator(_preamble)]


def at_scale(preamble: np.ndarray, modulation: str) -> np.ndarray:
    """Scaled to lie on the constellation if it can, and else to unit power."""
    values, unit = points(modulation), preamble / np.abs(preamble).max()
    unit = unit / np.sqrt(np.mean(np.abs(unit) ** 2))
    scales = np.unique(np.abs(values).round(9)) / np.abs(unit).max()
    for scale in sorted(scales[scales > 0], key=lambda scale: abs(np.log(scale)))[:8]:
        if np.abs(scale * unit[:, None] - values).min(axis=1).max() < 0.01:
            return scale * unit
    return unit


class ModulationSettings(Settings):
    """A subclass has a `modulation` setting."""

    constellation: Constellation | None = fixed(
        None, "in place of `modulation`: the points in the order of their bits, at any scale"
    )

    @model_validator(mode="after")
    def _has_one_constellation(self) -> Self:
        usual = type(self).model_fields["modulation"].default
        if self.constellation is not None and vars(self)["modulation"] != usual:
            raise bad_setting("constellation", "is given as well as `modulation`; keep one")
        return self

    def modulation_on(self, *streams: Stream) -> Any:
        """The name for `points`: as set, or else as a stream says. None if unknown."""
        if self.constellation is not None:
            return name_for(self.constellation)
        known = (symbol_format(stream).modulation for stream in streams)
        return vars(self)["modulation"] or next(filter(None, known), None)

    def required_on(self, *streams: Stream) -> str:
        if (name := self.modulation_on(*streams)) is None:
            raise bad_setting(
                "modulation", "is missing; decisions need it, so name one, such as qpsk"
            )
        return name
