"""The values of the inverses' settings that are not plain numbers."""

import os
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainValidator, ValidationInfo, WithJsonSchema

from unsmear.errors import shown
from unsmear.nodes.core.values import context_of, input_file, to_samples


def _delay(value: object, info: ValidationInfo) -> int | str | None:
    if value is None or (isinstance(value, str) and value in ("best", "center")):
        return value
    try:
        return to_samples(value, context_of(info).rate)
    except ValueError:
        raise ValueError(
            f"{shown(value)} is not a delay; use best, center, samples, or a time such as '10 ms'"
        ) from None


def _two_edges(value: object) -> object:
    if isinstance(value, str | int | float) or (isinstance(value, list) and len(value) != 2):
        raise ValueError(f"{shown(value)} is not two frequencies; write [40, 10000]")
    return value


def _octaves(value: object) -> object:
    if not isinstance(value, str):
        return value
    top, slash, bottom = value.partition("/")
    try:
        return float(top) / (float(bottom) if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{shown(value)} is not a width in octaves; write 1/6 or 0.5") from None


def _curve(value: Any, info: ValidationInfo) -> list[list[float]]:
    from unsmear.design.rooms.target_curve import curve_points
    from unsmear.errors import SettingsError
    from unsmear.formats.coefficients.plain_text import read_text_taps

    if isinstance(value, str | os.PathLike):
        path = input_file(value, info)
        if not path.is_file():
            raise ValueError(f"{path} is not an ordinary file; name a text file of Hz and dB")
        # The reader's notices are about taps. It also stands a lone row on end.
        value = read_text_taps(path, lambda notice: None)
        value = value.T if value.shape == (2, 1) else value
        if value.shape[1] != 2 or value.dtype.kind == "c":
            raise ValueError(f"{path} is not two columns of real numbers; give Hz, then dB")
    try:
        return curve_points(value).tolist()
    except SettingsError as error:
        raise ValueError(error.problems[0].message) from None


Delay = Annotated[
    int | str | None,
    PlainValidator(_delay),
    WithJsonSchema({"type": ["integer", "string", "null"], "format": "duration"}),
]
Band = Annotated[tuple[float, float], BeforeValidator(_two_edges)]
Octaves = Annotated[float, BeforeValidator(_octaves)]
Curve = Annotated[
    list[list[float]], PlainValidator(_curve), WithJsonSchema({"type": ["array", "string"]})
]
