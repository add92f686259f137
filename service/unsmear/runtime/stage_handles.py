"""The supervisor's grip on one stage, wherever that stage runs."""

import asyncio
import itertools
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import zmq
import zmq.asyncio

from unsmear.errors import InputError, RunError
from unsmear.runtime.links import RECONNECT_MS
from unsmear.runtime.messages import pack, unpack

#: Called on the event loop with the stage's name, the event and its details.
OnEvent = Callable[[str, str, dict[str, Any]], None]


class StageHandle(Protocol):
    name: str
    pid: int | None

    async def call(self, method: str, **params: Any) -> Any:
        """Call a method of `pipeline.running.stage.Stage`."""

    async def close(self) -> None: ...


class InlineStage:
    def __init__(self, name: str, on_event: OnEvent) -> None:
        from unsmear.pipeline.running.stage import QUICK_CALLS, Stage

        loop = asyncio.get_running_loop()

        def emit(event: str, **details: Any) -> None:
            with suppress(RuntimeError):  # the run is over, and its loop closed
                loop.call_soon_threadsafe(on_event, name, event, details)

        self.name = name
        self.pid: int | None = os.getpid()
        self._stage, self._quick_calls = Stage(emit), QUICK_CALLS

    async def call(self, method: str, **params: Any) -> Any:
        function = getattr(self._stage, method)
        if method in self._quick_calls:
            return function(**params)
        return await asyncio.to_thread(function, **params)

    async def close(self) -> None:
        await self.call("abort")


class ProcessStage:
    def __init__(
        self, name: str, endpoint: str, context: zmq.asyncio.Context, on_event: OnEvent
    ) -> None:
        self.name, self.endpoint = name, endpoint
        self.pid: int | None = None
        self._on_event = on_event
        self._context = context
        self._ids = itertools.count()
        self._waiting: dict[int, asyncio.Future[Any]] = {}
        self._preparing: set[int] = set()
        self.connect()

    @property
    def is_building(self) -> bool:
        return bool(self._preparing)

    def connect(self) -> None:
        """After `close`, this reaches a new process, which gets no call meant for the old one."""
        self._socket = self._context.socket(zmq.DEALER)
        self._socket.reconnect_ivl = RECONNECT_MS
        self._socket.connect(self.endpoint)
        self._listener = asyncio.create_task(self._listen())

    async def call(self, method: str, **params: Any) -> Any:
        if self._socket.closed:
            raise RunError(f"stage '{self.name}' has ended")
        call_id = next(self._ids)
        reply = self._waiting[call_id] = asyncio.get_running_loop().create_future()
        if method in ("build", "prepare", "resume"):
            self._preparing.add(call_id)
        try:
            await self._socket.send_multipart(
                pack({"id": call_id, "method": method, "params": params})
            )
            return await reply
        finally:
            del self._waiting[call_id]
            self._preparing.discard(call_id)

    async def close(self) -> None:
        self._listener.cancel()
        self._socket.close(linger=0)

    async def _listen(self) -> None:
        while True:
            message = unpack(await self._socket.recv_multipart())
            deliver(message, self._waiting, partial(self._on_event, self.name))


def deliver(
    message: dict[str, Any],
    waiting: dict[int, asyncio.Future[Any]],
    emit: Callable[[str, dict[str, Any]], None],
) -> None:
    """A message from a stage is an event, or the answer to one of the calls `waiting`."""
    if "event" in message:
        emit(message["event"], message["details"])
    elif (reply := waiting.get(message["id"])) and not reply.done():
        if "error" in message:
            error = InputError if message["refused"] else RunError
            reply.set_exception(error(message["error"]))
        else:
            reply.set_result(message["result"])
