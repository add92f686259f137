"""Proxies for stages in this process or in another: typed calls out, events back."""

import asyncio
import inspect
import itertools
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeVar

import zmq
import zmq.asyncio

from unsmear.errors import InputError, RunError
from unsmear.pipeline.running.stage import CALLS, Event, Stage
from unsmear.runtime.curve import secure_local
from unsmear.runtime.links import RECONNECT_MS
from unsmear.runtime.messages import pack, unpack

#: Called on the event loop with the stage's name, the event and its details.
OnEvent = Callable[[str, Event, dict[str, Any]], None]

P = ParamSpec("P")
R = TypeVar("R")
StageMethod = Callable[Concatenate[Stage, P], R]


class StageHandle:
    name: str
    pid: int | None = None

    @property
    def is_building(self) -> bool:
        return False

    async def call(self, method: StageMethod[P, R], /, *args: P.args, **named: P.kwargs) -> R:
        """Call a method of the stage, as in `await handle.call(Stage.get, "eq")`."""
        _, *params = inspect.signature(method).bind(None, *args, **named).arguments.items()
        return await self._request(method.__name__, dict(params))

    async def close(self) -> None:
        raise NotImplementedError

    async def _request(self, method: str, params: dict[str, Any]) -> Any:
        raise NotImplementedError


class InlineStage(StageHandle):
    def __init__(self, name: str, on_event: OnEvent) -> None:
        loop = asyncio.get_running_loop()

        def emit(event: Event, **details: Any) -> None:
            with suppress(RuntimeError):  # the run is over, and its loop closed
                loop.call_soon_threadsafe(on_event, name, event, details)

        self.name, self.pid, self._stage = name, os.getpid(), Stage(emit)

    async def _request(self, method: str, params: dict[str, Any]) -> Any:
        function = getattr(self._stage, method)
        if CALLS[method] == "quick":
            return function(**params)
        return await asyncio.to_thread(function, **params)

    async def close(self) -> None:
        await self.call(Stage.abort)


class ProcessStage(StageHandle):
    def __init__(
        self,
        name: str,
        endpoint: str,
        key: str | None,
        context: zmq.asyncio.Context,
        on_event: OnEvent,
    ) -> None:
        self.name, self.endpoint, self.key = name, endpoint, key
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
        secure_local(self._socket, self.key, binds=False)
        self._socket.connect(self.endpoint)
        self._listener = asyncio.create_task(self._listen())

    async def _request(self, method: str, params: dict[str, Any]) -> Any:
        if self._socket.closed:
            raise RunError(f"stage '{self.name}' has ended")
        call_id = next(self._ids)
        reply = self._waiting[call_id] = asyncio.get_running_loop().create_future()
        if CALLS[method] == "compiles":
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
    emit: Callable[[Event, dict[str, Any]], None],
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
