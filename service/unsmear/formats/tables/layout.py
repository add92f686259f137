"""A table's layout, and how a line becomes cells."""

import csv
import re
from dataclasses import dataclass, field

from unsmear.formats.text.numbers import MONITOR_STAMP, NUMBER, without_comment

#: The header must end within these.
HEAD_LINES, HEAD_CHARACTERS = 2000, 2**22
COMMENTS = ("#", "%", "//")
#: Stands for the separator where each value follows its label, as in `x:1, y:2`.
LABELS = ":"
# A word is a unit if a separator or the line's end follows, and else starts the next label.
_LABELLED = re.compile(
    rf"[\s,;|]*+([^\W\d][^:=,;|\t]{{0,40}}+)[:=]\s*+({NUMBER}|nan|inf|ovf)"
    r"(?: ?([^\s\d:=,;|.][^\s:=,;|]{0,7}+)(?= *[,;|\t]|  |\s*$))?(?![^\s,;|])"
)
_FAULT = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)", re.I)


@dataclass
class Shape:
    #: None: runs of spaces and tabs.
    separator: str | None = None
    comma: bool = False
    width: int = 1
    #: How many lines come before the first row.
    preamble: int = 0
    names: list[str] = field(default_factory=list)
    #: Indices of the signal columns, and of the time: one, or a date and a time of day.
    columns: list[int] = field(default_factory=list)
    time: list[int] = field(default_factory=list)
    dated: bool = False
    rate: float | None = None
    #: The first row's time in seconds, where the header states it and no column does.
    start: float | None = None
    #: Headers recur between the rows, and a row may end in a comment.
    segmented: bool = False
    #: What every row calls its values, where the separator is `LABELS`.
    labels: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def name(self, index: int) -> str:
        return self.names[index] or f"column {index + 1}"

    def is_header(self, row: list[str]) -> bool:
        return self.segmented and bool(re.match(r"\*|(?!nan$|inf$)[a-z]", row[0], re.I))

    @property
    def time_name(self) -> str:
        return " ".join(filter(None, (self.names[index] for index in self.time)))


def labelled(line: str) -> list[tuple[str, str]]:
    """(name, value) for each of `x:1, p = 2 Pa`. Empty if the line holds anything else."""
    line, pairs, at = MONITOR_STAMP.sub("", line), [], 0
    while match := _LABELLED.match(line, at):
        pairs.append((match[1].strip() + f" ({match[3]})" * bool(match[3]), match[2]))
        at = match.end()
    return [] if line[at:].strip(" \t\n,;|") else pairs


def labels_of(line: str) -> list[str]:
    return [name for name, _ in labelled(line)]


def split(line: str, separator: str | None) -> list[str]:
    line = without_comment(line)
    if stamp := MONITOR_STAMP.match(line):
        return [stamp[1], *_cells(line[stamp.end() :].lstrip(" "), separator)]
    return _cells(line, separator)


def _cells(line: str, separator: str | None) -> list[str]:
    if separator == LABELS:
        return [value for _, value in labelled(line)] or [line.strip()]
    if line.startswith("'") and line.rstrip().endswith("'"):
        line = line.replace("'", '"')
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    line = line if separator else line.replace("\t", " ").strip()
    try:
        row = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in row]


def is_skipped(line: str) -> bool:
    """A comment, a blank line, or a spreadsheet's empty row."""
    text = line.strip(' \t\n\xa0,;|"\x1a')
    return not text or (line.lstrip(' "').startswith(COMMENTS) and not _FAULT.match(text))
