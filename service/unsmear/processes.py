"""Starting a module of this package in a child process, and ending the child with its parent."""

import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from typing import Any

CAN_FORK = hasattr(os, "fork")
_PARENT = "UNSMEAR_PARENT"
_ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
}


def start_module(
    module: str,
    *arguments: str,
    one_thread: bool = True,
    shared: socket.socket | None = None,
    secrets: Mapping[str, str] = {},
    **options: Any,
) -> "subprocess.Popen[bytes]":
    """`python -m module`, able to import what this process can. `options` are those of `Popen`.

    Standard input and output are pipes by default. `one_thread` keeps BLAS to one core. The child
    has `secrets` in its environment and, except on Windows, `shared` under the same number.
    """
    own = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), _PARENT: str(os.getpid())}
    # In a group of its own, so that Ctrl-C reaches the parent alone, which drains and fades.
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
    else:
        options |= {"start_new_session": True, "pass_fds": [shared.fileno()] if shared else []}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        env={**os.environ, **own, **secrets, **(_ONE_THREAD if one_thread else {})},
        **{"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, **options},
    )


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def wait_for_parent() -> None:
    """Return once the process that called `start_module` has gone."""
    parent = int(os.environ[_PARENT])
    if sys.platform == "win32":
        import _winapi

        try:
            _winapi.WaitForSingleObject(
                _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE
            )
        except OSError:
            return
    while os.name == "posix" and os.getppid() == parent:
        time.sleep(0.1)


def exit_with_parent() -> None:
    """Not by reading a pipe: on Windows, that would hold up every library that loads meanwhile."""

    def wait() -> None:
        wait_for_parent()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


class Bell:
    """Wakes a thread that polls. A pair of sockets, since Windows cannot poll a pipe."""

    def __init__(self) -> None:
        self._heard, self._rung = socket.socketpair()
        self._rung.setblocking(False)

    def fileno(self) -> int:
        return self._heard.fileno()

    def ring(self) -> None:
        try:  # noqa: SIM105 (a context manager costs more than the rest of this)
            self._rung.send(b"!")
        except OSError:  # it is ringing already, or closed
            pass

    def clear(self) -> None:
        self._heard.recv(4096)

    def close(self) -> None:
        self._rung.close()
        self._heard.close()
