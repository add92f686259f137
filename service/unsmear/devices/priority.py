"""Keeping the threads that carry samples on time."""

import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Below the sound servers' own threads, which start at 5.
STAGE_PRIORITY, CALLBACK_PRIORITY = 3, 4
# A sample thread waits this long for the interpreter after each kernel, if another thread has it.
SWITCH_SECONDS = 0.0001

_lock = threading.Lock()
_users = 0
_usual_switch_seconds = 0.0


def ask_for_real_time(priority: int, thread: int = 0) -> None:
    """Raise a thread, by default this one, if that is allowed. Threads it starts are not raised."""
    with suppress(AttributeError, OSError):
        if os.sched_getparam(thread).sched_priority < priority:
            policy = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
            os.sched_setscheduler(thread, policy, os.sched_param(priority))


def raise_threads_named(prefix: str) -> None:
    """For the threads of a library, which samples pass through too."""
    for name in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):
            if name.read_text().startswith(prefix):
                ask_for_real_time(STAGE_PRIORITY, int(name.parent.name))


@contextmanager
def keeping_time() -> Iterator[None]:
    """For the life of a sample thread that a clock drives.

    A full garbage collection of all that numba loads takes many blocks' time, so what exists by
    now is left out of collections until the last such thread ends.
    """
    global _users, _usual_switch_seconds
    ask_for_real_time(STAGE_PRIORITY)
    with _lock:
        if not _users:
            _usual_switch_seconds = sys.getswitchinterval()
            sys.setswitchinterval(SWITCH_SECONDS)
        gc.freeze()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                sys.setswitchinterval(_usual_switch_seconds)
                gc.unfreeze()
