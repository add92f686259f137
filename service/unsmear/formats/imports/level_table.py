"""Tables of frequency and level: target curves, microphones' calibrations, and REW's responses."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from unsmear.errors import InputError
from unsmear.formats.imports.response_text import read_response_text
from unsmear.formats.signals.reader import NO_HINTS, Hints

_NUMBER = r"[-+]?[.,]?\d[-+\d.eE]*"
_TWO_VALUES = re.compile(rf'^[ \t"]*{_NUMBER}(?:,\d+)?["\t ,;|]+{_NUMBER}', re.M)
#: No curve of sound ends below this, in Hz; a column of seconds or of taps seldom gets there.
_LEAST_TOP = 100


class LevelsError(InputError):
    """Such a table was given as taps. `points` are its rows of Hz and dB."""

    def __init__(self, message: str, points: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.points = points


def read_levels(path: Path, hints: Hints = NO_HINTS) -> np.ndarray:
    """Rows of Hz and dB, from the first two columns."""
    rows, _, lines = read_response_text(path, hints, lambda notice: None, least=1)
    if rows.shape[1] < 2:
        raise InputError(f"{path} is not two columns of real numbers; give Hz, then dB")
    if len(bad := np.flatnonzero(~np.isfinite(rows[:, :2]).all(axis=1))):
        raise InputError(f"{path}, line {lines[bad[0]]}: is not two numbers; give Hz, then dB")
    return rows[np.r_[True, np.diff(rows[:, 0]) != 0], :2]  # rounding repeats frequencies


def levels_in(path: Path, text: str, hints: Hints) -> np.ndarray | None:
    """The table, if that is what the text holds."""
    if len(firsts := _TWO_VALUES.findall(text[:8192])) < 2:
        return None
    starts = [re.split(r'[\t ,;|"]', row.strip(' \t"'))[0] for row in firsts[:20]]
    with suppress(ValueError):
        if min(numbers := list(map(float, starts))) < 0 or sorted(numbers) != numbers:
            return None  # taps show themselves at once, and need not be read twice
        hertz = (points := read_levels(path, hints))[:, 0]
        heading = text[: text.index(firsts[0])].lower()
        is_index = hertz[0] <= 1 and (np.diff(hertz) == 1).all()
        is_other = is_index or re.search(r"\btime\b|\bindex\b", heading.rstrip().split("\n")[-1])
        is_high = hertz[-1] >= (1 if re.search(r"\bfreq", heading) else _LEAST_TOP)
        if len(hertz) > 1 and (np.diff(hertz) > 0).all() and is_high and not is_other:
            return points
    return None
