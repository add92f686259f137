"""Replacing a file so that it is whole or untouched, whatever happens meanwhile."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path, draft_name: str) -> Iterator[Path]:
    """A draft to write, beside `path`. It takes that file's place unless the block fails."""
    draft = path.with_name(draft_name)
    try:
        yield draft
        draft.replace(path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


def sync_folder(path: Path) -> None:
    """Make the replacing of a file in it last through a power cut."""
    if os.name == "posix":
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
