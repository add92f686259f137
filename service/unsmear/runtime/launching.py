"""Starting the launcher. It imports little, so that a command can do this before all else."""

import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from unsmear import processes
from unsmear.processes import start_module

_spares: list["LauncherProcess"] = []


class LauncherProcess:
    """A launcher, the socket to it, and a folder for its stages' sockets."""

    def __init__(self, folder: str | None = None) -> None:
        self.folder = folder or tempfile.mkdtemp(prefix="unsmear-")
        self.socket, theirs = socket.socketpair()
        with theirs:
            self.process = start_module(
                "unsmear.runtime.launcher",
                *(str(theirs.fileno()), self.folder),
                one_thread=False,
                shared=theirs,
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
    if processes.CAN_FORK:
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
