"""Waking a process that knows the same name: a FIFO, or on Windows an event."""

import ctypes
import hashlib
import math
import os
import select
import sys
import weakref
from contextlib import suppress

if sys.platform == "win32":
    _kernel = ctypes.WinDLL("kernel32")
    _kernel.CreateEventW.restype = ctypes.c_void_p

    class NamedBell:
        def __init__(self, path: str) -> None:
            name = f"unsmear-{hashlib.sha256(os.fsencode(path)).hexdigest()}"
            self.handle = ctypes.c_void_p(_kernel.CreateEventW(None, False, False, name))
            weakref.finalize(self, _kernel.CloseHandle, self.handle)

        def ring(self) -> None:
            _kernel.SetEvent(self.handle)

        def wait(self, seconds: float) -> None:
            _kernel.WaitForSingleObject(self.handle, math.ceil(1000 * seconds))

else:

    class NamedBell:
        def __init__(self, path: str) -> None:
            with suppress(FileExistsError):
                os.mkfifo(path, 0o600)
            self.handle = os.open(path, os.O_RDWR | os.O_NONBLOCK)
            weakref.finalize(self, os.close, self.handle)
            self._poll = select.poll()
            self._poll.register(self.handle, select.POLLIN)

        def ring(self) -> None:
            try:  # noqa: SIM105 (a context manager costs more than the rest of this)
                os.write(self.handle, b"!")
            except BlockingIOError:
                pass

        def wait(self, seconds: float) -> None:
            if self._poll.poll(1000 * seconds):
                os.read(self.handle, 65536)
