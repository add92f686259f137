"""The parent of every stage process. It loads numba once, then forks a stage on request.

It reads one JSON line for each stage to start or kill, each folder to clear up, each file of nodes
to preload and each ping. It writes one when a stage starts or exits, and for each ping. When its
supervisor goes, even by SIGKILL, it ends the stages and removes their sockets and rings.
"""

import gc
import json
import os
import select
import shutil
import signal
import socket
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

POLL_SECONDS = 0.05


class Launcher:
    def __init__(self, supervisor: socket.socket, folder: str) -> None:
        self._supervisor, self.folders = supervisor, [folder]
        self._lifeline, self._lifeline_end = os.pipe()
        self._stages: dict[int, str] = {}

    def serve(self) -> None:
        pending = b""
        with suppress(ConnectionError):
            while True:
                self._reap()
                if not select.select([self._supervisor], [], [], POLL_SECONDS)[0]:
                    continue
                if not (received := self._supervisor.recv(65536)):
                    return
                *lines, pending = (pending + received).split(b"\n")
                for line in lines:
                    self._obey(json.loads(line))

    def end_stages(self) -> None:
        from unsmear.pipeline.planning.stages import ABORT_SECONDS

        os.close(self._lifeline_end)
        deadline = time.monotonic() + ABORT_SECONDS + 0.5
        while self._stages and time.monotonic() < deadline:
            time.sleep(0.002)
            self._reap()
        for pid in self._stages:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)

    def _obey(self, request: dict[str, Any]) -> None:
        if "ping" in request:
            self._tell(pong=True)
        elif "folder" in request:
            self.folders.append(request["folder"])
        elif "preload" in request:
            _preload(request["preload"])
        elif "kill" not in request:
            self._fork(**request)
        elif request["kill"] in self._stages:  # not yet reaped, so the id is still its own
            os.kill(request["kill"], signal.SIGKILL)

    def _fork(self, name: str, endpoint: str, key: str | None) -> None:
        from unsmear.runtime.stage_process import StageServer

        pid = os.fork()
        if pid == 0:
            try:
                self._supervisor.close()
                os.close(self._lifeline_end)
                StageServer(endpoint, key).serve(self._lifeline)
                os._exit(0)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
        self._stages[pid] = name
        self._tell(name=name, pid=pid)

    def _reap(self) -> None:
        while self._stages and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            self._tell(name=self._stages.pop(ended[0]), code=os.waitstatus_to_exitcode(ended[1]))

    def _tell(self, **news: object) -> None:
        with suppress(ConnectionError):
            self._supervisor.sendall(json.dumps(news).encode() + b"\n")


def _load() -> None:
    """All that every stage needs. It holds no garbage, so looking for some only costs time."""
    gc.disable()
    import numpy as np

    import unsmear.runtime.stage_process  # noqa: F401
    from unsmear.kernels.finite import all_finite

    all_finite(np.zeros((0, 1), np.float32))  # numba sets itself up on its first call
    gc.freeze()
    gc.enable()


def _preload(path: str) -> None:
    """Build nodes, so that stages share their modules and kernels. Compiling is left to those."""
    from unsmear.kernels import on_compiling
    from unsmear.pipeline.running.chain import build_node
    from unsmear.runtime.messages import read_whole

    def refuse() -> None:
        raise LookupError

    gc.disable()
    with suppress(Exception), open(path, "rb") as file, on_compiling(refuse):
        for spec in read_whole(file):
            build_node(spec)
    gc.freeze()
    gc.enable()


def main(arguments: Sequence[str]) -> None:
    descriptor, folder = arguments
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # the supervisor decides when the stream ends
    launcher = Launcher(socket.socket(fileno=int(descriptor)), folder)
    try:
        _load()
        launcher.serve()
    finally:
        launcher.end_stages()
        for folder in launcher.folders:
            shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)  # unloading numba takes longer than all the rest of shutting down


if __name__ == "__main__":
    main(sys.argv[1:])
