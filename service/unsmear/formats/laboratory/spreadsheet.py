"""A worksheet, read as the text table that it would be saved as."""

import csv
import functools
import tempfile
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from unsmear.errors import InputError, import_extra, shown, suggest
from unsmear.formats.signals.reader import NO_HINTS, Hints
from unsmear.formats.tables.reader import TableReader


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        return repr(cell.total_seconds())
    return " ".join(str(int(cell) if isinstance(cell, bool) else cell).split())


@functools.cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="unsmear-")


@functools.lru_cache(16)
def _as_text(path: Path, sheet: str | None, version: int) -> tuple[Path, str | None]:
    """The copy, and the sheet's name if there was a choice."""
    calamine = import_extra("python_calamine", "xlsx", "spreadsheets need python-calamine")
    copy = Path(tempfile.mkdtemp(dir=_folder().name)) / path.name
    try:
        book = calamine.CalamineWorkbook.from_path(path)
        if sheet is not None and sheet not in book.sheet_names:
            remedy = suggest(sheet, book.sheet_names)
            raise InputError(f"{path} has no sheet {shown(sheet)} for `variable`; {remedy}")
        sheets = map(book.get_sheet_by_name, [sheet] if sheet else book.sheet_names)
        tallest = max(sheets, key=lambda each: each.height)
        with open(copy, "w", encoding="utf-8", newline="") as file:
            rows = tallest.to_python(skip_empty_area=False)
            csv.writer(file, delimiter=";").writerows(map(_text, row) for row in rows)
    except (calamine.CalamineError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot read {path} as a spreadsheet ({error}); save it as CSV") from None
    return copy, tallest.name if len(book.sheet_names) > 1 and not sheet else None


class SpreadsheetReader(TableReader):
    def __init__(self, path: Path, hints: Hints = NO_HINTS) -> None:
        sheet = hints.variable[0] if hints.variable else None
        copy, chosen = _as_text(path, sheet, path.stat().st_mtime_ns)
        try:
            super().__init__(copy, replace(hints, text_encoding=None))
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None
        self.path = path
        self.details = {"format": "spreadsheet", **self.details, "separator": None, "decimal": None}
        if chosen:
            self.notices.append(
                f"{path.name}: the sheet {shown(chosen)} is read; `variable` chooses another"
            )
