"""The settings of a designer whose recordings may be tables."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal

from unsmear.designers.base import Designer
from unsmear.designers.recording import hints_for
from unsmear.nodes.core.settings import fixed
from unsmear.nodes.core.values import Context


class TableHints(Designer):
    """A base class, so that these are checked before the recordings."""

    time: int | str | None = fixed(None, "the tables' time column, or none")
    time_unit: str | None = fixed(None, "of the time column, such as s or ms")
    date_order: Literal["dmy", "mdy"] | None = fixed(None, "of dates in the tables: dmy or mdy")
    decimal: Literal["point", "comma"] | None = fixed(None, "the decimal mark: point or comma")
    text_encoding: str | None = fixed(None, "of the tables, such as cp1251")

    @classmethod
    def expanded(cls, values: Mapping[str, Any], context: Context) -> Mapping[str, Any]:
        """A table may give its rate only once the hints say how to read it."""
        from unsmear.formats.signals.file_types import open_signal

        for key in cls.positional:
            if values.get("rate") is None and isinstance(values.get(key), str | os.PathLike):
                with suppress(ValueError):  # reported when the settings themselves are read
                    given = {name: values[name] for name in values.keys() & TableHints.model_fields}
                    hints = hints_for(key, TableHints.from_values(given, context).values(), None)
                    with open_signal(context.input_file(values[key], key), hints) as reader:
                        context.rate = context.rate or reader.rate
                    values = {**values, "rate": context.rate}
        return values
