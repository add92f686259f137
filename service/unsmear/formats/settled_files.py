"""Reading files only once their writers are done with them."""

import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from unsmear.errors import InputError

#: A file is whole once it has not changed for this long; for longer, if a program has it open.
QUIET_SECONDS, QUIET_WHILE_OPEN_SECONDS = 0.3, 2.0
MAX_WAIT_SECONDS = 5.0

T = TypeVar("T")
_Version = tuple[int, int, int] | None
_seen: ContextVar[dict[Path, _Version] | None] = ContextVar("seen", default=None)


def note_read(path: Path) -> None:
    """Call before opening a file."""
    if (seen := _seen.get()) is not None:
        seen.setdefault(path, version_of(path))


def once_settled(read: Callable[[], T]) -> T:
    """`read()`, repeated until none of the files that it noted has changed meanwhile."""
    deadline = time.monotonic() + MAX_WAIT_SECONDS
    while True:
        token, failure = _seen.set(seen := dict[Path, _Version]()), None
        try:
            result = read()
        except InputError as error:  # half a file may well be malformed
            failure = error
        finally:
            _seen.reset(token)
        changing = [path for path, version in seen.items() if not _stays(path, version)]
        if not changing:
            if failure:
                raise failure
            return result
        while not _stays(changing[0], version_of(changing[0])) or time.monotonic() > deadline:
            if time.monotonic() > deadline:
                raise InputError(f"{changing[0]} is still being written; try again when it is done")


def version_of(path: Path) -> _Version:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _stays(path: Path, version: _Version) -> bool:
    began = time.monotonic()
    while version_of(path) == version:
        age = abs(time.time() - version[2] / 1e9) if version else QUIET_WHILE_OPEN_SECONDS
        quiet = max(age, time.monotonic() - began)
        if quiet >= QUIET_WHILE_OPEN_SECONDS or (quiet >= QUIET_SECONDS and not _has_writer(path)):
            return True
        time.sleep(0.02)
    return False


def _has_writer(path: Path) -> bool:
    """Linux refuses a read lease on a file that is open for writing."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError), open(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as file:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # the usual SIGIO would end us
            try:
                fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            except BlockingIOError:
                return True
    return False
