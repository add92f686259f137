"""What the sources that read lines of text share."""

from collections import Counter
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import PlainValidator, WithJsonSchema, model_validator

from unsmear.errors import bad_setting
from unsmear.formats.text.lines import LineParser
from unsmear.nodes.core.settings import Settings, fixed
from unsmear.nodes.core.values import MAX_CHANNELS

MAX_COLUMNS = 256

FAULTS = {
    "malformed": "samples were damaged, and the one before stood in for each; check that the "
    "settings match what is sent",
    "skipped_lines": "lines were not samples, and were skipped; `refusal` in the status says why",
}


def _columns(value: Any) -> list[int | str]:
    columns = list(value) if isinstance(value, list | tuple) else [value]
    if not 0 < len(columns) <= MAX_COLUMNS or not all(
        (type(c) is int and c >= 1) or (isinstance(c, str) and c.strip()) for c in columns
    ):
        raise ValueError(f"give up to {MAX_COLUMNS} names or numbers from 1, such as [2, 3] or [x]")
    return columns


Columns = Annotated[
    list[int | str],
    PlainValidator(_columns),
    WithJsonSchema({"type": ["array", "string", "integer"]}),
]


class LineSettings(Settings):
    #: Settings that mean nothing to text.
    raw_only: ClassVar[tuple[str, ...]] = ("dtype",)

    format: Literal["raw", "text"] = fixed("raw", "binary samples, or a line for each sample")
    channels: int = fixed(1, "values in each sample, unless `columns` says", ge=1, le=MAX_CHANNELS)
    columns: Columns | None = fixed(
        None, "of text: labels, header names or numbers from 1; left out: every field"
    )
    decimal: Literal["point", "comma"] = fixed("point", "the decimal mark in text")

    @model_validator(mode="after")
    def _suits_format(self) -> Self:
        is_text = self.format == "text"
        for key in self.raw_only if is_text else ("columns", "decimal"):
            if getattr(self, key) != type(self).model_fields[key].default:
                other = "raw" if is_text else "text"
                raise bad_setting(key, f"is for `format: {other}`; set that, or leave it out")
        if self.columns and self.channels not in (1, len(self.columns)):
            raise bad_setting("channels", f"`columns` picks {len(self.columns)}; leave it out")
        return self

    def channel_count(self) -> int:
        return len(self.columns) if self.columns else self.channels

    def line_parser(self, counters: Counter[str]) -> LineParser:
        return LineParser(self.channel_count(), self.columns, self.decimal == "comma", counters)
