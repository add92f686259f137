"""The dashboard of `unsmear run --web`, in a process of its own that never outlives the run."""

import json
import os
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from unsmear.control.telemetry.subscriber import reachable
from unsmear.processes import exit_with_parent, start_module
from unsmear.web.address import Address


class WebProcess:
    def __init__(self, address: Address, keys: Path | None) -> None:
        self._address, self._keys = address, keys
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, endpoint: str) -> None:
        endpoint = reachable(endpoint, "ipc://")  # it may be bound to a wildcard
        with self._address.listener as listener:
            if sys.platform == "win32":  # where a socket is handed to a process by its id
                self._process = start_module(__name__)
                assert self._process.stdout
                handle = listener.share(int(self._process.stdout.readline())).hex()
                self._give(endpoint, handle)
                self._process.stdout.readline()  # the socket must stay open until it has been taken
            else:
                self._process = start_module(__name__, shared=listener, stdout=subprocess.DEVNULL)
                self._give(endpoint, listener.fileno())

    def _give(self, endpoint: str, handle: int | str) -> None:
        # Not as arguments, which every user of the machine can read.
        given = {
            "handle": handle,
            "endpoint": endpoint,
            "token": self._address.token,
            "key": self._keys,
            "tls": self._address.tls,
        }
        assert self._process and self._process.stdin
        with suppress(OSError):
            self._process.stdin.write(json.dumps(given, default=str).encode() + b"\n")
            self._process.stdin.flush()

    def close(self) -> None:
        self._address.listener.close()
        if self._process:
            self._process.kill()
            self._process.communicate()


def _main() -> None:
    os.environ.pop("UNSMEAR_KEY", None)  # it is for some other service
    print(os.getpid(), flush=True)
    if line := sys.stdin.readline():
        given = json.loads(line)
        if sys.platform == "win32":
            listener = socket.fromshare(bytes.fromhex(given.pop("handle")))
        else:
            listener = socket.socket(fileno=given.pop("handle"))
        print(flush=True)
        exit_with_parent()
        from unsmear.web.server import serve

        serve(listener, **given)


if __name__ == "__main__":
    _main()
