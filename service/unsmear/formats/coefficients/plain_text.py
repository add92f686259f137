"""Taps as text: one value a line, one row, or a column for each channel."""

import cmath
import csv
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from unsmear.errors import InputError, shown
from unsmear.formats.coefficients.hints import how_to_set
from unsmear.formats.coefficients.kinds import column_index
from unsmear.formats.coefficients.limits import check_taps_size
from unsmear.formats.signals.reader import NO_HINTS, Hints
from unsmear.formats.text.decoding import Notice, read_text
from unsmear.formats.text.numbers import COMMENT_SIGN, parse_number

MAX_BYTES = 2**27
_MAX_TITLES = 10
_LINE = re.compile(r"^.*$", re.MULTILINE)
_LOOKALIKES = str.maketrans("\u2212\u2013\xa0\u202f\f", "--   ")
_COMMENT = re.compile(COMMENT_SIGN + r"|(?<!\d)%|^\s*(?://|```|;.*[a-zA-Z]{2})")
# Taps in code, or a first row with one bad cell: skipping either would change the filter.
_NOT_A_TITLE = re.compile(
    r"""[=:]\s*[\[{(]|[,;\t][\s"]*[-+]?\.?\d[-+\d.eE]*"?\s*(?:[,;\t]|$)|#|\b[ab]\d\s*="""
)
_STARTS_AS_NUMBER = re.compile(r"""[\s"'(\[,;]*[-+]?\s*(?:[.,]?\d|(?:nan|inf|infinity)\b)""", re.I)
# The spaces of `1 + 2j`; in `1 -2j` the space parts two values.
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) ([-+]) (?=[\d.][\d.,]*(?:[eE][-+]?\d+)?[ij])")
_COMMA_IN_DIGITS = re.compile(r"\d,\d")
_COMMA_THAT_SEPARATES = re.compile(r"\.|,\d+,\d|\d,[-+]\d|[ij],")
_COMMA_THAT_IS_DECIMAL = re.compile(r"\d,0\d")


def taps_text(path: Path, notice: Notice, hints: Hints = NO_HINTS) -> str:
    """A file's text, with plain minus signs and spaces in place of typographic ones."""
    return read_text(path, MAX_BYTES, hints.text_encoding, notice).translate(_LOOKALIKES)


def read_text_taps(path: Path, notice: Notice) -> np.ndarray:
    """`(length, channels)`, with a lone row stood on end."""
    table, _ = table_in(path, taps_text(path, notice), notice, NO_HINTS)
    return table.T if len(table) == 1 else table


def table_in(
    path: Path, text: str, notice: Notice, hints: Hints, allow_titles: bool = True
) -> tuple[np.ndarray, list[str]]:
    """The rows as written, and the words of the line above them, which may name the columns.

    Anything that could be read in two ways is refused or noticed.
    """
    numbers, lines, heading = _data_lines(path, text, notice, _MAX_TITLES * allow_titles)
    body = without_complex_spaces("\n".join(lines)).replace("|", ";")
    if body[0] + body[-1] == "[]" and ";" not in body:
        body = body[1:-1]
    split, decimal_commas = _splitter(path, body, numbers, hints.decimal)
    names = re.split(r"[,;\t|]" if re.search(r"[,;\t|]", heading) else " +", heading)
    names = [name.strip(' "') for name in names]
    wanted: set[int] | None = None
    rows: list[list[float | complex]] = []
    for number, line in zip(numbers, body.split("\n"), strict=True):
        if not line.strip():  # held only a bracket
            continue
        try:
            cells = split(line.rstrip(",; \t"))
            check_taps_size(path, *((len(lines), len(cells)) if lines[1:] else (len(cells), 1)))
            if hints.columns:  # the other columns may hold words
                known = names if len(names) == len(cells) else []
                wanted = wanted or {column_index(path, c, known, len(cells)) for c in hints.columns}
                cells = [cell if index in wanted else "0" for index, cell in enumerate(cells)]
            rows.append([_value(cell, decimal_commas) for cell in cells])
        except InputError:
            raise
        except (ValueError, csv.Error) as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        if len(cells) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(cells)} value(s) after lines of {len(rows[0])}; "
                "give every line one value for each channel, with points for decimals"
            )
    if not rows or not rows[0]:
        raise _no_taps(path)
    if decimal_commas and not hints.decimal:
        notice(
            f"{path.name}: commas in numbers were read as decimal points; `decimal` decides this"
        )
    return np.array(rows), names


def without_complex_spaces(text: str) -> str:
    return _SPACED_COMPLEX.sub(r"\1", text)


def number_at(path: Path, cell: str, line: int) -> float | complex:
    try:
        return _value(cell, False)
    except ValueError as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def _data_lines(
    path: Path, text: str, notice: Notice, max_titles: int
) -> tuple[list[int], list[str], str]:
    """The line numbers and lines left after comments, blanks and titles, and the last of those."""
    numbers: list[int] = []
    lines: list[str] = []
    titles, heading = 0, ""
    for number, match in enumerate(_LINE.finditer(text), 1):
        line = match[0]
        if not lines and line.strip(',;" \t') and not _STARTS_AS_NUMBER.match(line):
            heading = line.strip("#%/,; \t")
        if comment := _COMMENT.search(line):
            line = line[: comment.start()]
        if not line.strip(',;|" \t\v'):
            continue
        if lines or line.strip() == "[" or _STARTS_AS_NUMBER.match(line):
            rows = line.strip().split("\v")  # a vertical tab parts rows that share a line
            numbers += [number] * len(rows)
            lines += map(str.strip, rows)
            check_taps_size(path, len(lines), 1)
        elif (titles := titles + 1) > max_titles or _NOT_A_TITLE.search(line):
            raise InputError(
                f"{path}, line {number}: {shown(line)} is not a row of numbers; "
                "give the taps alone, and start other lines with #"
            )
        else:
            notice(f"{path.name}, line {number}: {shown(line)} was skipped as a title")
    if not lines:
        raise _no_taps(path)
    return numbers, lines, heading


def _splitter(
    path: Path, body: str, numbers: list[int], decimal: str | None
) -> tuple[Callable[[str], list[str]], bool]:
    """How to cut a line into cells, and whether commas within them are decimal points."""
    comma = _COMMA_IN_DIGITS.search(body)
    may_be_decimal = bool(comma) and "." not in body and decimal != "point"
    if decimal == "comma" and "." in body:
        line_number = numbers[body.count("\n", 0, body.index("."))]
        raise InputError(
            f"{path}, line {line_number}: a point, though `decimal` is comma; remove one of them"
        )
    if '"' in body:
        mark = next((mark for mark in ";\t" if mark in body), ",")
        quoted = may_be_decimal and (mark != "," or bool(re.search(r'"[-+]?\d+,\d', body)))
        return lambda line: next(csv.reader([line], delimiter=mark, skipinitialspace=True)), quoted
    if re.search(r";.", body):
        return lambda line: line.split(";"), may_be_decimal
    if decimal == "comma":
        return lambda line: re.split(r",?\s+", line), True
    if comma and not decimal and not _COMMA_THAT_SEPARATES.search(body):
        if _COMMA_THAT_IS_DECIMAL.search(body) or re.search(r",\d+[ \t]+[-+\d]", body):
            return str.split, True
        index = body.count("\n", 0, comma.start())
        line = body.split("\n")[index]
        raise InputError(
            f"{path}, line {numbers[index]}: the comma in {shown(line)} could be a decimal point "
            f"or part two values; {how_to_set('decimal: comma')}, or `decimal: point`"
        )
    return (lambda line: line.split(",")) if "," in body else str.split, False


def _value(cell: str, decimal_commas: bool) -> float | complex:
    if not cell.strip():
        raise ValueError("a value is missing; write 0 for a tap of zero")
    try:
        value = parse_number(cell, decimal_commas)
    except ValueError:
        if _COMMA_IN_DIGITS.search(cell):
            raise ValueError(
                f"{shown(cell)} is not a number here; use one decimal mark throughout the file, "
                "and no thousands separators"
            ) from None
        raise ValueError(
            f"{shown(cell)} is not a number; write one like 0.5 or 0.3+0.4j, "
            "start comments with #, or leave the column out with `columns`"
        ) from None
    if not cmath.isfinite(value):
        raise ValueError(f"{shown(cell)} is not finite; give an ordinary number")
    return value


def _no_taps(path: Path) -> InputError:
    return InputError(f"{path} holds no taps; write one number on each line")
