"""A 2-D filter with any bands and any response."""

import os
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo, WithJsonSchema

from unsmear.design.two_dimensional.linear_phase import MOST_WEIGHT, Fir2dDesign, fir2d
from unsmear.designers.base_2d import PlaneRecipe
from unsmear.nodes.core.settings import fixed
from unsmear.nodes.core.values import context_of


def _with_file_read(value: object, info: ValidationInfo) -> object:
    """A file's grid, as it stands: it is no signal, so no rate applies. `fir2d` checks the rest."""
    if not (isinstance(value, str | os.PathLike) or (isinstance(value, dict) and "path" in value)):
        return value
    from unsmear.formats.coefficients.grid import read_grid

    context = context_of(info)
    path, hints = context.coefficient_file(value, info.field_name)
    return read_grid(path, context.notices.append, hints)


def _schema(*types: str) -> WithJsonSchema:
    return WithJsonSchema({"type": [*types, "array", "string"]})


Area = Annotated[Any, PlainValidator(_with_file_read), _schema("object", "null")]
Gains = Annotated[Any, PlainValidator(_with_file_read), _schema("number")]


class Fir2d(PlaneRecipe):
    """A 2-D linear-phase filter with any bands and any desired response.

    Frequencies are in units of pi. A region is one of
    {rectangle: [W1, W2]}, {disc: RADIUS}, {fan: [SLOPE, OFFSET]} (w2 >= SLOPE w1 + OFFSET),
    {outside: REGION}, {any: [REGION, ...]}, {all: [REGION, ...]}, or a grid of 0 and 1.
    A grid is a list of rows or a file; its rows run over w1 and its columns over w2, from 0 to 1.

    Example: --passband '{outside: {disc: 0.5}}' --stopband '{disc: 0.3}'
    """

    passband: Area = fixed(None, "the region to pass; by default, all outside the stopband")
    stopband: Area = fixed(None, "the region to stop")
    desired: Gains = fixed(1.0, "the gain in the passband: a number, or a grid")
    regularize: float | None = fixed(
        None,
        "weight of the energy over the whole plane; by default only what a sound filter needs",
        ge=0,
        le=MOST_WEIGHT,
    )

    def make(self) -> Fir2dDesign:
        return fir2d(**self.arguments())
