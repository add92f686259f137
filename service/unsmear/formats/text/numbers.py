"""The one parser of numbers in text: taps, tables, frequency responses and lines from sensors."""

import re

#: A real number with a decimal point. Fortran writes 1D-3, and typeset text U+2212 for minus.
NUMBER = r"[-+\u2212]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+\u2212]?[0-9]+)?"
#: A `#` that starts a comment. A spreadsheet's #N/A or #DIV/0! is a lost value.
COMMENT_SIGN = r"#(?!N/A|[A-Z/0]{3,5}[!?])"

_POINT = str.maketrans("\u2212dD", "-ee")
_COMMA = str.maketrans("\u2212dD,.", "-ee.,")
_SIGN = re.compile(COMMENT_SIGN)
_NUMERIC_CELL = re.compile(r"[-+\u2212\d.:eEdDij\s]*")

#: What serial monitors put before each line: Arduino's, PlatformIO's and Tera Term's.
MONITOR_STAMP = re.compile(r"^\[?((?:\d{4}-\d\d-\d\d )?\d\d:\d\d:\d\d(?:\.\d+)?)(?: -?>|\]) ?")


def with_point(cell: str, comma: bool) -> str:
    """As Python spells it. With decimal commas a point may group thousands, so it cannot parse."""
    return cell.translate(_COMMA if comma else _POINT)


def parse_real(cell: str, comma: bool = False) -> float:
    """`comma` is the decimal mark. `nan` and `inf` are numbers here. Raises ValueError."""
    return float(_plain(cell, comma))


def parse_number(cell: str, comma: bool = False) -> float | complex:
    """`parse_real`, or a complex number such as `0.3+0.4j`, `(1-2i)` or `2J`."""
    if cell.rstrip(") \t")[-1:] in ("i", "j", "J"):
        return complex(_plain(cell, comma).replace("i", "j"))
    return parse_real(cell, comma)


def without_comment(line: str) -> str:
    """Less a `# comment` that follows a number. In `Sample #` or `pump 2 #b`, the sign is text."""
    if "#" not in line or not (sign := _SIGN.search(line)):
        return line
    before = line[: sign.start()].rstrip()
    cell = before[max(map(before.rfind, ",;|\t")) + 1 :]
    is_number = _NUMERIC_CELL.fullmatch(cell) and any(map(str.isdigit, cell))
    return before if is_number and before.count('"') % 2 == 0 else line


def _plain(cell: str, comma: bool) -> str:
    text = with_point(cell, comma).strip()
    if "_" in text or not text.isascii():  # Python would read 1_2 as 12
        raise ValueError(cell)
    return text
