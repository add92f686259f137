"""The dashboard of `unsmear run --web`, in a process of its own that never outlives the run."""

import json
import os
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from unsmear.control.telemetry.subscriber import reachable
from unsmear.runtime.launching import python_environment
from unsmear.web.address import Address


class WebProcess:
    def __init__(self, address: Address, keys: Path | None) -> None:
        self._address, self._keys = address, keys
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, endpoint: str) -> None:
        endpoint = reachable(endpoint, "ipc://")  # it may be bound to a wildcard
        with self._address.listener as listener:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(listener.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[listener.fileno()],
                env={**python_environment(), "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,
            )
        # Not as arguments, which every user of the machine can read.
        given = {"endpoint": endpoint, "token": self._address.token, "key": self._keys}
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.write(json.dumps(given, default=str).encode() + b"\n")
            self._process.stdin.flush()

    def close(self) -> None:
        self._address.listener.close()
        if self._process:
            self._process.kill()
            self._process.communicate()


def _end_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


def _main(descriptor: str) -> None:
    os.environ.pop("UNSMEAR_KEY", None)  # it is for some other service
    if line := sys.stdin.readline():
        threading.Thread(target=_end_with_parent, daemon=True).start()
        from unsmear.web.server import serve

        serve(socket.socket(fileno=int(descriptor)), **json.loads(line))


if __name__ == "__main__":
    _main(sys.argv[1])
