"""A stage in a process of its own, answering its supervisor on a ROUTER socket."""

import os
import queue
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import zmq

from unsmear.errors import InputError
from unsmear.pipeline.running.chain import cause_of
from unsmear.pipeline.running.stage import CALLS, Event, Stage
from unsmear.processes import Bell, wait_for_parent
from unsmear.runtime.curve import secure_local
from unsmear.runtime.links import ZmqLinks
from unsmear.runtime.messages import CALL, pack, read_message

# How long the sample thread can wait for the interpreter while a change is being prepared.
SWITCH_SECONDS = 0.0005
KEY_VARIABLE = "UNSMEAR_STAGE_KEY"


def dispatch(stage: Stage, call: dict[str, Any], post: Callable[[dict[str, Any]], None]) -> bool:
    """Carry out a call, and `post` its answer. False if a stage has no such method."""

    def answer() -> None:
        try:
            post({"id": call["id"], "result": getattr(stage, call["method"])(**call["params"])})
        except Exception as error:
            refused = isinstance(error, InputError)
            post({"id": call["id"], "error": cause_of(error), "refused": refused})

    if (duration := CALLS.get(call["method"])) == "quick":
        answer()
    elif duration:
        threading.Thread(target=answer, daemon=True).start()
    return duration is not None


class StageServer:
    def __init__(self, endpoint: str, key: str | None) -> None:
        context = zmq.Context()
        self._socket = context.socket(zmq.ROUTER)
        self._socket.sndhwm = 0  # a ROUTER drops what does not fit, and no event may be lost
        secure_local(self._socket, key, binds=True)
        self._socket.bind(endpoint)
        self._stage = Stage(self._emit, partial(ZmqLinks, context, emit=self._emit))
        # Only the serving thread may touch the socket; the others post here and ring.
        self._outbox: queue.SimpleQueue[list[bytes]] = queue.SimpleQueue()
        self._bell = Bell()
        self._supervisor = b""

    def serve(self, lifeline: int) -> None:
        """Answer calls until `lifeline` is readable, as it is once the parent has gone."""
        sys.setswitchinterval(SWITCH_SECONDS)
        signal.signal(signal.SIGTERM, lambda *_: self._emit("terminated"))
        poller = zmq.Poller()
        for source in (self._socket, self._bell.fileno(), lifeline):
            poller.register(source, zmq.POLLIN)
        while lifeline not in (ready := dict(poller.poll(250))):
            if self._socket in ready:
                sender, *parts = self._socket.recv_multipart()
                if (call := read_message(parts, CALL)) and dispatch(self._stage, call, self._post):
                    self._supervisor = sender
                else:
                    self._emit("link_damaged", count=1)
            if self._bell.fileno() in ready:
                self._bell.clear()
            while not self._outbox.empty():
                self._socket.send_multipart([self._supervisor, *self._outbox.get()])
        self._stage.abort()

    def _emit(self, event: Event, **details: Any) -> None:
        self._post({"event": event, "details": details})

    def _post(self, message: dict[str, Any]) -> None:
        self._outbox.put(pack(message))
        self._bell.ring()


def _serve_spawned(endpoint: str, folder: str) -> None:
    lifeline, server = Bell(), StageServer(endpoint, os.environ.pop(KEY_VARIABLE))

    def watch() -> None:
        wait_for_parent()
        lifeline.ring()

    threading.Thread(target=watch, daemon=True).start()
    server.serve(lifeline.fileno())
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    _serve_spawned(*sys.argv[1:])
