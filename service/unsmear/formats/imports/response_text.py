"""A frequency response saved as text: its rows of numbers, and the titles of its columns."""

import csv
import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from unsmear.errors import InputError, bad_setting, shown
from unsmear.formats.signals.reader import Hints
from unsmear.formats.text.decoding import read_text
from unsmear.formats.text.numbers import parse_real, without_comment

MAX_BYTES = 2**25
MAX_ROWS = 2**18
_COMMENT = re.compile(r"\s*(?:[#*%!;]|//)+\s*")
_ROW = re.compile(
    r"""[\s"]*[-+]?[.,]?\d[\d.,]*(?:[ed][-+]?\d+)?(?:"|\s*[,;|\t]|\s+[-+.\d]|\s*$)""", re.I
)
_SPACED_DECIMAL_COMMAS = re.compile(r"[^.]*\d\s+[-+\d][^.]*")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# One title among those parted by single spaces: `Freq (Hz)`, `phase in rad`, `f / kHz`.
_TITLE = re.compile(r"\S+(?: (?:in|/) \S+| [(\[][^)\]]*[)\]])?")


def read_response_text(
    path: Path, hints: Hints, notice: Callable[[str], None], least: int = 2
) -> tuple[np.ndarray, list[str] | None, list[int]]:
    """The rows, with NaN for a cell that is no number; the titles; and each row's line."""
    if not path.is_file():
        raise InputError(f"{path} is not an ordinary file; name a text table")
    text = read_text(path, MAX_BYTES, hints.text_encoding, notice)
    heading: list[str] = []
    lines: dict[int, str] = {}
    for number, line in enumerate(text.replace("\u2212", "-").split("\n"), 1):
        if not line.strip(',;" \t\xa0'):
            continue
        bare = without_comment(line)
        if _ROW.match(bare) or (lines and not _COMMENT.match(line)):
            lines[number] = re.sub(r"\s#\s.*", "", bare).strip()  # also after a word
        elif not lines:
            heading.append(line[sign.end() :] if (sign := _COMMENT.match(line)) else line)
    if not least <= len(lines) <= MAX_ROWS:
        raise InputError(
            f"{path} has {len(lines):,} row(s) of numbers; "
            f"give from {least} to {MAX_ROWS:,} of frequency, magnitude and phase"
        )
    separator = _separator(list(lines.values())[:1000])
    rows = [_cells(line, separator) for line in lines.values()]
    for number, row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {shown(lines[number])} has {len(row)} value(s) after "
                f"rows of {len(rows[0])}; complete it, or start it with #"
            )
    mark = _decimal_mark(path, [cell for row in rows for cell in row], hints.decimal)
    values = np.array([[_number(cell, mark) for cell in row] for row in rows])
    return values, _titles(heading, len(rows[0])), list(lines)


def _separator(lines: list[str]) -> str | None:
    """None stands for any white space."""
    for mark in ";|":
        if mark in lines[0]:
            return mark
    if any(re.search(r",\s|\s,", line) for line in lines):
        return ","
    if "\t" in lines[0] and not any(re.search(r"\S +\S|\t\t", line) for line in lines):
        return "\t"
    is_spaced = all("," not in line or _SPACED_DECIMAL_COMMAS.fullmatch(line) for line in lines)
    return None if is_spaced else ","


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = next(
            csv.reader([line.rstrip(separator)], delimiter=separator, skipinitialspace=True)
        )
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _decimal_mark(path: Path, cells: list[str], given: str | None) -> str:
    commas = [cell for cell in cells if "," in cell]
    if given or not commas:
        return "," if given == "comma" else "."
    if any("." in cell for cell in cells) or all(map(_MAY_BE_THOUSANDS.fullmatch, commas)):
        raise bad_setting(
            "decimal",
            f"the comma of {shown(commas[0])} in {path} could mark decimals or thousands; "
            "give the decimal mark: point or comma",
        )
    return ","


def _number(cell: str, mark: str) -> float:
    ungrouped = re.sub(rf"[{'.' if mark == ',' else ','}](?=\d{{3}}(?!\d))", "", cell)
    try:
        return parse_real(ungrouped, mark == ",")
    except ValueError:
        return math.nan


def _titles(heading: list[str], count: int) -> list[str] | None:
    """The last line with a cell for each column; joined to the one before if it holds units."""
    found = []
    for line in heading[-4:]:
        splits = [_cells(line, mark) for mark in "|;\t,"]
        splits += [re.split(r"\s{2,}", line.strip()), _TITLE.findall(" ".join(line.split()))]
        cells = next((cells for cells in splits if len(cells) == count), None)
        if cells and re.search(r"(?i)freq|hz|\bf\b|rad/s", line):
            found.append(cells)
        elif cells and re.search(r"[|;\t,]", line):
            found = found or [cells]
    if len(found) > 1 and re.fullmatch(r"(?i)[(\[]?([kmg]?hz|rad/s)[)\]]?", found[-1][0]):
        return [f"{name} {unit}" for name, unit in zip(*found[-2:], strict=True)]
    return found[-1] if found else None
