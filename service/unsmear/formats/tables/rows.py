"""A table's rows as numbers, a piece at a time."""

import math
from collections.abc import Callable, Generator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unsmear.errors import InputError, shown
from unsmear.formats.tables import cells
from unsmear.formats.tables.layout import HEAD_CHARACTERS, Shape, is_skipped, labels_of, split
from unsmear.formats.text.decoding import open_text
from unsmear.formats.text.numbers import with_point

PIECE_CHARACTERS = 2**16
#: Past this, float64 would blur the steps of a time column, so it is read in decimal.
LARGE_TIME = 1e6
_DAY = 86400 * cells.NANO
_SWAP_MARKS = str.maketrans(",.", ".,")


class Piece(NamedTuple):
    #: `(rows, channels)`, NaN where a cell is empty.
    values: np.ndarray
    #: Since the first row: in seconds for date-times, otherwise in the column's unit.
    times: np.ndarray
    lines: Sequence[int]
    #: The time cells as written; left empty where `Rows` was not asked for them.
    stamps: list[str]


class BadTime(InputError):
    """A time cell cannot be read, at least in this order of day and month."""


class Rows:
    def __init__(
        self,
        path: Path,
        shape: Shape,
        order: str,
        encoding: str | None,
        notice: Callable[[str], None] | None = None,
    ) -> None:
        self._path, self._shape, self._order = path, shape, order
        self._encoding, self._notice = encoding, notice
        #: The first row's time cell.
        self.first = ""
        self._origin: Decimal | int = 0
        self._last = self._days = self.overloads = 0
        self._told_of_blanks = False

    def pieces(self, stamps: bool = False) -> Generator[Piece, None, None]:
        with open_text(self._path, self._encoding, self._notice) as file:
            for _ in range(self._shape.preamble):
                file.readline()
            number = self._shape.preamble + 1
            while text := file.read(PIECE_CHARACTERS):
                text += (rest := file.readline(HEAD_CHARACTERS))
                if len(rest) == HEAD_CHARACTERS:
                    line = number + text.count("\n")
                    raise self._error(line, f"is over {HEAD_CHARACTERS:,} characters; split it")
                piece = None if stamps else self._quickly(text, number)
                piece = piece or self._carefully(text, number)
                number += text.count("\n")
                size = abs(piece.values)
                overloads = (size >= cells.OVERLOAD[0]) & (size < cells.OVERLOAD[1])
                piece.values[overloads] = np.nan
                self.overloads += int(np.count_nonzero(overloads))
                if len(piece.values):
                    yield piece

    def _quickly(self, text: str, number: int) -> Piece | None:
        """Plain numbers and nothing else, which NumPy parses in C."""
        shape, separator = self._shape, self._shape.separator
        if shape.time and (shape.dated or not self.first or abs(float(self._origin)) > LARGE_TIME):
            return None
        if shape.labels:
            return None
        if shape.comma:
            text, separator = text.translate(_SWAP_MARKS), separator and separator.replace(",", ".")
        if not text.strip():
            return None
        lines = text.removesuffix("\n").split("\n")
        try:
            table = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
        except ValueError:
            return None
        if table.shape != (len(lines), shape.width) or not np.isfinite(table[:, shape.time]).all():
            return None
        times = table[:, shape.time].ravel() - float(self._origin)
        return Piece(table[:, shape.columns], times, range(number, number + len(lines)), [])

    def _carefully(self, text: str, first: int) -> Piece:
        shape, rows, numbers = self._shape, [], []
        lines, blank = text.split("\n"), 0
        # Between spaces, a missing cell would move the others along.
        needed = max(shape.columns + shape.time) + 1 if shape.separator else shape.width
        for number, line in enumerate(lines, first):
            if is_skipped(line):
                blank = blank or (0 if line.strip(' \t"') else number)
                continue
            if blank and shape.width == 1 and self._notice and not self._told_of_blanks:
                self._told_of_blanks = True
                self._notice(
                    f"blank lines, such as {blank}, are skipped; write NaN for a lost sample"
                )
            row = split(line.rstrip("\x1a"), shape.separator)
            if shape.is_header(row):
                continue
            if shape.segmented:
                row = [*row, *[""] * shape.width][: shape.width]
            if len(row) < needed and number == first + len(lines) - 1:
                if self._notice:
                    self._notice(f"line {number}, the last, is cut short and was left out")
                continue
            if len(row) < needed or any(row[shape.width :]):
                raise self._error(
                    number,
                    f"has {len(row)} cell(s) where other rows have {shape.width}; "
                    "correct the line, or start it with #",
                )
            if shape.labels and labels_of(line) != shape.labels:
                labels = shown(", ".join(shape.labels))
                raise self._error(number, f"is not labelled {labels}; start it with #")
            rows.append(row)
            numbers.append(number)
        values = np.empty((len(rows), len(shape.columns)))
        for channel, index in enumerate(shape.columns):
            values[:, channel] = self._numbers([row[index] for row in rows], numbers, index)
        stamps = [" ".join([row[i] for i in shape.time]) for row in rows] if shape.time else []
        times = np.array([self._time(*pair) for pair in zip(stamps, numbers, strict=False)])
        return Piece(values, times, numbers, stamps)

    def _numbers(self, column: list[str], lines: list[int], index: int) -> list[float]:
        values, comma = [], self._shape.comma
        for cell, line in zip(column, lines, strict=True):
            try:
                values.append(cells.number_in(cell, comma))
            except ValueError:
                remedy = "correct or empty the cell, or leave the column out with `columns`"
                if cells.is_number(cell):
                    remedy = (
                        "use one decimal mark (`decimal` says which) and no thousands separators"
                    )
                name = shown(self._shape.name(index))
                raise self._error(
                    line, f"{shown(cell)} in {name} is not a number; {remedy}"
                ) from None
        return values

    def _time(self, cell: str, line: int) -> float:
        now: Decimal | int
        try:
            if self._shape.dated:
                now = cells.nanoseconds_in(cell, self._order)
                if now < _DAY and self.first and self._last - now > _DAY // 2:
                    self._days += 1  # a time of day has passed midnight
                self._last, now = now, now + self._days * _DAY
            else:
                now = Decimal(with_point(cell, self._shape.comma))
                if not math.isfinite(now):
                    raise ValueError(cell)
        except (ValueError, ArithmeticError):
            raise BadTime(
                f"{self._path}, line {line}: {shown(cell)} is not a time; write a number or a date "
                "like 2024-03-01 12:00:00.5, start the line with #, or set `time: none`"
            ) from None
        if not self.first:
            self.first, self._origin = cell, now
        return float(now - self._origin) / (cells.NANO if self._shape.dated else 1)

    def _error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self._path}, line {line}: {problem}")
