"""Starting the launcher. It imports little, so that a command can do this before all else."""

import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from unsmear.processes import start_module

# A Unix socket's whole path must fit in about 100 bytes.
MAX_FOLDER_BYTES = 60

_spares: list["LauncherProcess"] = []


class LauncherProcess:
    """A launcher, the socket to it, and a folder for its stages' sockets."""

    def __init__(self) -> None:
        fits = len(os.fsencode(tempfile.gettempdir())) <= MAX_FOLDER_BYTES
        self.folder = tempfile.mkdtemp(prefix="unsmear-", dir=None if fits else "/tmp")
        self.socket, theirs = socket.socketpair()
        with theirs:
            self.process = start_module(
                "unsmear.runtime.launcher",
                *(str(theirs.fileno()), self.folder),
                one_thread=False,
                pass_fds=[theirs.fileno()],
                stdin=None,  # a stage may read or write samples there
                stdout=None,
            )


def claim_launcher() -> LauncherProcess:
    try:
        return _spares.pop()
    except IndexError:
        return LauncherProcess()


@contextmanager
def launching_early() -> Iterator[None]:
    """Have numba load on another core while this process reads the pipeline."""
    if hasattr(os, "fork"):
        with suppress(OSError):  # a run that needs one tries again, and says what is wrong
            _spares.append(LauncherProcess())
    try:
        yield
    finally:
        dismiss_spare_launcher()


def dismiss_spare_launcher() -> None:
    with suppress(IndexError):
        spare = _spares.pop()
        spare.process.kill()
        spare.process.wait()
        spare.socket.close()
        shutil.rmtree(spare.folder, ignore_errors=True)
