"""Waiting for standard input and output, which Windows cannot `select`."""

import select
import sys
import time

STDIN, STDOUT = 0, 1
#: A pipe that is ready takes this many bytes at once.
PIPE_BYTES = getattr(select, "PIPE_BUF", 4096)


def can_read(timeout: float) -> bool:
    """Also at the end of the input."""
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        deadline = time.monotonic() + timeout
        try:
            while not _winapi.PeekNamedPipe(msvcrt.get_osfhandle(STDIN))[0]:
                if time.monotonic() >= deadline:
                    return False
                time.sleep(0.001)
        except OSError:  # a file, or a pipe that has ended
            pass
        return True
    return bool(select.select([STDIN], [], [], timeout)[0])


def can_write(timeout: float) -> bool:
    """On Windows, it is the write that waits."""
    return sys.platform == "win32" or bool(select.select([], [STDOUT], [], timeout)[1])
