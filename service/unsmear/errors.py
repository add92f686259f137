"""The errors users see. Each message names the cause and the remedy."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any, NamedTuple


class UnsmearError(Exception):
    """Base of every error that unsmear raises on purpose."""


class InputError(UnsmearError, ValueError):
    """A setting, file or request is wrong. Nothing was changed. Commands exit with 2."""


class MissingDevice(InputError):
    """A sound device or a serial port is not there, and may yet come."""


class Conflict(InputError):
    """Another change came first, so one made with `if_revision` was refused."""


class RunError(UnsmearError, RuntimeError):
    """A run failed after it had started. Commands exit with 1."""


class Problem(NamedTuple):
    """One mistake, and the keys and list indices that lead to it."""

    where: tuple[str | int, ...]
    message: str

    def under(self, *parents: str | int) -> "Problem":
        return Problem((*parents, *self.where), self.message)

    def __str__(self) -> str:
        place = ".".join(map(str, self.where))
        return f"{place}: {self.message}" if place else self.message


class SettingsError(InputError):
    """Mistakes that can each be traced to a setting."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = list(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


def bad_setting(key: str, message: str) -> SettingsError:
    return SettingsError([Problem((key,), message)])


def problems_of(error: InputError) -> list[Problem]:
    return error.problems if isinstance(error, SettingsError) else [Problem((), str(error))]


def import_extra(module: str, extra: str, needs: str) -> Any:
    """An optional library. `needs` starts the message, as in `SigMF files need sigmf`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{needs}; install it with `pip install 'unsmear[{extra}]'`") from None


def near_miss(word: object, choices: list[str], likeness: float = 0.6) -> str | None:
    """The choice that `word` misspells, if any is at least this alike, from 0 to 1."""
    typed = str(word)[:100].lower()
    swapped = [choice for choice in choices if sorted(choice) == sorted(typed)]
    return next(iter(swapped or difflib.get_close_matches(typed, choices, 1, likeness)), None)


def suggest(word: object, choices: Iterable[str]) -> str:
    """The remedy for a misspelt word: the nearest choice, or else all of them."""
    choices = list(choices)
    if nearest := near_miss(word, choices):
        return f"did you mean '{nearest}'?"
    return f"choose from {', '.join(choices)}" if choices else "remove it"


def shown(value: object) -> str:
    """A user's value, cut short enough to quote in a message."""
    if isinstance(value, list | tuple | dict):
        return "a mapping" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
