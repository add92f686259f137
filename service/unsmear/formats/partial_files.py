"""The marker beside a file that is not whole, and keeping such a file under another name."""

import itertools
import os
from contextlib import suppress
from pathlib import Path

from unsmear.errors import InputError
from unsmear.formats.signals.sigmf import files_of

UNFINISHED = "the run that writes it has not finished"


def marker_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.partial")


def mark(path: Path, cause: str) -> None:
    marker_of(path).write_text(f"{path.name} is partial: {cause}\n", "utf-8", "replace")


def unmark(path: Path) -> None:
    with suppress(OSError):
        marker_of(path).unlink()


def keep(path: Path) -> str | None:
    """Before a file is written again: rename it if it is partial. Returns a notice, if so."""
    if not (os.path.exists(marker_of(path)) and os.path.isfile(files_of(path)[-1])):
        return None
    try:
        kept = set_apart(Path(os.path.realpath(path)) if path.is_symlink() else path)
    except OSError as error:
        raise InputError(
            f"{path} is a partial recording, and cannot be renamed: {error.strerror}; move it away"
        ) from None
    return f"the run before left {path} partial; it is kept as {kept}"


def set_apart(path: Path) -> Path:
    """Rename `out.wav` to `out.partial.wav`, then `out.partial2.wav`, and so on."""
    tags = itertools.chain([""], map(str, itertools.count(2)))
    names = (path.with_suffix(f".partial{tag}{path.suffix}") for tag in tags)
    free = next(name for name in names if not any(map(os.path.lexists, files_of(name))))
    for old, new in zip(files_of(path), files_of(free), strict=True):
        if old.exists():
            old.rename(new)
    unmark(path)
    return free
