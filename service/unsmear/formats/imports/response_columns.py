"""Which columns of a table are frequency, magnitude and phase, and in what units."""

import math
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from unsmear.errors import bad_setting, shown, suggest

HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "rad/s": 1 / (2 * math.pi)}
ROLES = ("frequency", "magnitude", "phase")

_UNCERTAINTY = r"^u[(_ ]|uncert|\bstd|sigma|\berr|toler|±|\+/-|unsicher"
# Tried in this order, since `phase response` is a phase and `frequency response (dB)` a magnitude.
_NAMES = {
    "phase": r"phase|\bangle|\barg\b|\bphi\b|\bdeg|°|\brad(ians?)?\b(?!/s)",
    "magnitude": r"\bmag|\bamp|gain|level|\bspl\b|sensitiv|response|\babs|\bdb|betrag",
    "frequency": r"freq|fréq|^f\b|hz\b|rad/s",
}
_UNITS = {
    "frequency": {unit: rf"\b{unit.lower()}\b" for unit in HERTZ},
    "magnitude": {
        "dB": r"\bdb|decibel",
        "linear": r"\blin(ear)?\b|\ba\.u\b|ratio|"
        r"\b[mµunkp]?(v|pa|c|counts?|lsb) ?/ ?\w|\b[mµu]?v\b",
    },
    "phase": {"degrees": r"\bdeg|°|\bgrad\b", "radians": r"\brad"},
}


def columns_of(
    titles: list[str] | None, count: int, given: Sequence[str | int] | None
) -> list[int]:
    """The places of frequency, magnitude and, if there is one, phase."""
    if given is not None:
        places = [_place(column, titles, count) for column in given]
        if len(places) not in (2, 3) or len(set(places)) < len(places):
            raise bad_setting("columns", "give frequency, magnitude and any phase, such as 1,2,4")
        return places
    if titles is None and count in (2, 3):
        return list(range(count))
    roles = [_role(title) for title in titles or []]
    if roles.count("frequency") == roles.count("magnitude") == 1 >= roles.count("phase"):
        return [roles.index(role) for role in ROLES if role in roles]
    titled = f"are {', '.join(map(shown, titles[:12]))}" if titles else "have no titles"
    raise bad_setting(
        "columns",
        f"the table's {count} column(s) {titled}; "
        "say which are frequency, magnitude and any phase, such as 1,2,4",
    )


def in_plain_units(
    rows: np.ndarray,
    titles: list[str],
    given: Mapping[str, str | None],
    notice: Callable[[str], None],
) -> np.ndarray:
    """The chosen columns in Hz, linear gain and radians. `given` overrules the titles."""
    rows = rows.copy()
    for index, (role, title) in enumerate(zip(ROLES, titles, strict=False)):
        key = f"{role}_unit"
        stated = _unit_in(role, title)
        if stated == "MHz" and "mHz" in title:
            stated, rows[:, 0] = "Hz", rows[:, 0] / (1 if given.get(key) else 1000)
        unit = given.get(key) or stated
        if stated and unit != stated:
            notice(f"the column {shown(title)} is read as {unit}, since {key} says so")
        if unit is None and role == "frequency":
            unit = "Hz"
            notice("the table's frequencies have no unit, and are read as Hz; see frequency_unit")
        if unit is None:
            raise bad_setting(
                key, f"the table does not give its {role}'s unit; say {' or '.join(_UNITS[role])}"
            )
        if unit == "linear" and rows[:, index].min() < 0:
            raise bad_setting(key, "a linear magnitude cannot be negative; if it is in dB, say dB")
        if unit == "dB":
            rows[:, index] = 10 ** (rows[:, index].clip(max=700) / 20)
        rows[:, index] *= math.pi / 180 if unit == "degrees" else HERTZ.get(unit, 1)
        if role == "phase" and re.search(r"\blag\b", _words(title)):
            rows[:, index] *= -1
            notice(f"the column {shown(title)} is a lag, so its sign is turned")
    return rows


def uncertainties_in(
    rows: np.ndarray,
    titles: list[str],
    places: list[int],
    plain: np.ndarray,
    given: Mapping[str, str | None],
    notice: Callable[[str], None],
) -> np.ndarray | None:
    """Standard uncertainties of `plain`'s magnitude and phase, from columns titled as such."""
    found, used = np.zeros((len(rows), 2)), []
    for index, title in enumerate(titles):
        words = _words(title)
        if index in places or not re.search(_UNCERTAINTY, title.lower()):
            continue
        # With no word for its quantity, it belongs to the column before it.
        named = [re.search(_NAMES[role], words) for role in ROLES[1:]]
        side = 1 if named[1] else 0 if named[0] else int(places[2:] == [index - 1])
        if side + 1 >= len(places):
            continue
        unit = _unit_in(ROLES[side + 1], title) or given.get(f"{ROLES[side + 1]}_unit")
        unit = unit or _unit_in(ROLES[side + 1], titles[places[side + 1]])
        coverage = re.search(r"\bk ?= ?(\d+\.?\d*)", words)
        values = abs(rows[:, index]) / (float(coverage[1]) or 1 if coverage else 1)
        if side and unit == "radians" and np.median(values) > math.pi:
            notice(f"the column {shown(title)} is mostly over pi, so it is read as degrees")
            unit = "degrees"
        if side:
            found[:, 1] = np.radians(values) if unit == "degrees" else values
        elif "%" in title or unit == "dB":
            found[:, 0] = plain[:, 1] * values * (0.01 if "%" in title else math.log(10) / 20)
        else:
            found[:, 0] = values
        used.append(title)
    return found if used and np.isfinite(found).all() else None


def _unit_in(role: str, title: str) -> str | None:
    return next((u for u, sign in _UNITS[role].items() if re.search(sign, _words(title))), None)


def _words(title: str) -> str:
    return title.lower().replace("_", " ")


def _role(title: str) -> str | None:
    if re.search(_UNCERTAINTY, _words(title)):
        return None
    return next((role for role, sign in _NAMES.items() if re.search(sign, _words(title))), None)


def _place(column: str | int, titles: list[str] | None, count: int) -> int:
    if isinstance(column, int):
        if not 1 <= column <= count:
            raise bad_setting("columns", f"there is no column {column}; use 1 to {count}")
        return column - 1
    names = [title.lower() for title in titles or []]
    exact = [i for i, name in enumerate(names) if name == column.lower()]
    places = exact or [i for i, name in enumerate(names) if name.startswith(column.lower())]
    if len(places) != 1:
        remedy = suggest(column, names) if names else "use numbers from 1"
        raise bad_setting("columns", f"{shown(column)} is not one column's title; {remedy}")
    return places[0]
