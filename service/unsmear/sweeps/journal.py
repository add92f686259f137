"""The outcomes of finished points, kept so that no kind of interruption loses them."""

import io
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from unsmear.errors import InputError, RunError
from unsmear.runtime.messages import pack_whole, read_whole

NAME = "journal.sqlite"
VERSION = 1


class Journal:
    def __init__(self, database: sqlite3.Connection, path: Path) -> None:
        self._database, self._path = database, path

    def find(self, key: str) -> dict[str, Any] | None:
        """None also for an entry that is damaged: its point just runs again."""
        try:
            row = self._database.execute("SELECT outcome FROM points WHERE key = ?", [key])
            found = row.fetchone()
            return read_whole(io.BytesIO(zlib.decompress(found[0]))) if found else None
        except (zlib.error, EOFError, TypeError, ValueError):
            return None
        except sqlite3.Error as error:
            raise _unusable(self._path, error) from None

    def keep(self, key: str, outcome: Mapping[str, Any]) -> None:
        packed = zlib.compress(pack_whole(outcome), 0)  # for its checksum: noise does not shrink
        try:
            self._database.execute("REPLACE INTO points VALUES (?, ?)", [key, packed])
        except sqlite3.Error as error:
            raise RunError(f"{self._path}: {error}; make room, and run again to resume") from None


@contextmanager
def open_journal(folder: Path) -> Iterator[Journal]:
    path = folder / NAME
    try:
        database = sqlite3.connect(path, isolation_level=None)
    except sqlite3.Error as error:
        raise _unusable(path, error) from None
    with closing(database):
        try:
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version not in (0, VERSION):
                raise _unusable(path, f"it has version {version}, and this unsmear reads {VERSION}")
            database.execute(f"PRAGMA user_version = {VERSION}")
            database.execute("CREATE TABLE IF NOT EXISTS points (key TEXT PRIMARY KEY, outcome)")
        except sqlite3.Error as error:
            raise _unusable(path, error) from None
        yield Journal(database, path)


def _unusable(path: Path, cause: object) -> InputError:
    return InputError(f"{path}: {cause}; delete it to start afresh, or choose another --output")
