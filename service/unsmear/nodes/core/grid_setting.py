"""A setting whose value is rows and columns of numbers."""

import os
from typing import Annotated

import numpy as np
from pydantic import PlainValidator, ValidationInfo, WithJsonSchema

from unsmear.nodes.core.values import context_of, to_array


def _grid(value: object, info: ValidationInfo) -> np.ndarray:
    if not isinstance(value, str | os.PathLike | dict):
        return to_array(value)
    from unsmear.formats.coefficients.grid import read_grid

    context = context_of(info)
    path, hints = context.coefficient_file(value, info.field_name)
    return to_array(read_grid(path, context.notices.append, hints))


#: From a list or a file. Unlike `Taps`, a file keeps its shape and is never converted in rate.
Grid = Annotated[
    np.ndarray,
    PlainValidator(_grid),
    WithJsonSchema({"type": ["array", "string"], "format": "grid"}),
]
