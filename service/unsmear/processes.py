"""Starting a module of this package in a child process, and ending the child with its parent."""

import os
import subprocess
import sys
import threading
from typing import Any

_ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
}


def start_module(
    module: str, *arguments: str, one_thread: bool = True, **options: Any
) -> "subprocess.Popen[bytes]":
    """`python -m module`, able to import what this process can. `options` are those of `Popen`.

    Standard input and output are pipes by default. `one_thread` keeps BLAS to one core.
    """
    path = os.pathsep.join(filter(None, sys.path))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        env={**os.environ, "PYTHONPATH": path, **(_ONE_THREAD if one_thread else {})},
        start_new_session=True,  # Ctrl-C reaches the parent alone, which then drains and fades
        **{"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, **options},
    )


def exit_with_parent() -> None:
    """In a child that has read all its input: exit when the parent's end of the pipe closes."""

    def wait() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
