"""Binding a socket that others connect to. One on a path is private to the user."""

import errno
import os
import socket
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import zmq

from unsmear.tcp import keep_alive


def bind_privately(listener: zmq.Socket[Any], endpoint: str) -> Callable[[], None]:
    """Raises `OSError` or `ZMQError`. Returns what to call once the socket is closed."""
    if not endpoint.startswith("ipc://"):
        keep_alive(listener)
        listener.ipv6 = "[" in endpoint
        listener.bind(endpoint)
        return lambda: None
    path = endpoint[6:]
    _clear(path)
    # ZeroMQ would listen at once, under the umask. No one can connect before `listen`.
    with socket.socket(socket.AF_UNIX) as own:
        with suppress(OSError):  # Linux gives the file this mode from the start
            os.fchmod(own.fileno(), 0o600)
        own.bind(path)
        os.chmod(path, 0o600)
        own.listen()
        own.setblocking(False)
        listener.setsockopt(zmq.USE_FD, own.fileno())
        listener.bind(endpoint)
        own.detach()
    place, made = os.path.abspath(path), os.lstat(path)

    def remove() -> None:
        with suppress(OSError):
            if os.path.samestat(made, os.lstat(place)):
                os.unlink(place)

    return remove


def _clear(path: str) -> None:
    """Remove a dead service's socket, but never a user's file or a live service's socket."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(path) == 0:
            raise OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE))
    os.unlink(path)
