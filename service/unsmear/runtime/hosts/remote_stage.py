"""The controller's proxy for a stage that `unsmear stage` runs on another host."""

import asyncio
import itertools
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import zmq

from unsmear.errors import InputError, RunError, UnsmearError
from unsmear.pipeline.planning.plan import Plan
from unsmear.pipeline.planning.shape import shape_of
from unsmear.pipeline.planning.stages import ABORT_SECONDS, MAX_MESSAGE_BYTES
from unsmear.pipeline.running.stage import Event, Stage
from unsmear.runtime.hosts.reliable_link import BEAT_SECONDS, new_token
from unsmear.runtime.hosts.tcp_transport import Exchange, Sender, connecting_socket
from unsmear.runtime.messages import FROM_STAGE, pack_whole, read_message, split_whole
from unsmear.runtime.stage_handles import OnEvent, StageHandle, deliver

#: After this much silence a link counts as cut, and after this much each end gives the other up.
CUT_SECONDS = 1.0
LOST_SECONDS = 10.0


def release() -> str:
    return version("unsmear")


class _Session(Exchange):
    """One session with a stage, from the handshake until it is lost or left."""

    def __init__(
        self, socket: zmq.Socket, hello: dict[str, Any], on_news: Callable[..., None]
    ) -> None:
        super().__init__(socket)
        self.calls = self.open(new_token())
        self._token, self._hello, self._on_news = self.calls.token.hex(), hello, on_news
        self.state, self._next_hello = "new", 0.0
        self._began = time.monotonic()

    def on_note(self, sender: Sender, note: dict[str, Any]) -> None:
        if note["token"] != self._token:
            return
        if self.state in ("up", "cut"):
            if note["kind"] == "gone":
                self._become("lost", cause="was stopped, or started again")
        elif self.state != "lost":
            if note["kind"] == "welcome":
                self.calls.heard = time.monotonic()
                self._become("up", pid=int(note["pid"]))
            elif note["kind"] == "refused":
                self._become("refused", cause=str(note["cause"]))
            elif note["kind"] == "busy":
                self._become("busy")

    def on_turn(self) -> None:
        now = time.monotonic()
        while self.calls.has_message():
            if message := read_message(split_whole(self.calls.receive()), *FROM_STAGE):
                self._on_news(self, "message", message)
            else:
                self.damaged += 1
        if self.damaged:
            self._on_news(self, "damaged", {"count": self.pop_damaged()})
        if self.state in ("up", "cut"):
            if (silence := now - self.calls.heard) > LOST_SECONDS:
                self._become("lost", cause=f"has not answered for {LOST_SECONDS:g} s")
            else:
                self._become("cut" if silence > CUT_SECONDS else "up")
        elif self.state in ("new", "waiting", "busy") and now >= self._next_hello:
            self.send_note([], kind="hello", token=self._token, **self._hello)
            self._next_hello = now + BEAT_SECONDS
            if self.state == "new" and now - self._began > CUT_SECONDS / 2:
                self._become("waiting")

    def on_close(self) -> None:
        self.send_note([], kind="goodbye", token=self._token)

    def _become(self, state: str, **details: Any) -> None:
        if state != self.state:
            self.state = state
            self._on_news(self, state, details)


class RemoteStage(StageHandle):
    """A call waits for the stage to appear, and through a cut; it is carried out exactly once.

    Besides the stage's own events there are `link` (`state`), `link_damaged` and `lost`.
    """

    def __init__(self, name: str, plan: Plan, on_event: OnEvent) -> None:
        self.name, self.address = name, plan.options.stages[name].address
        self._keys, self._on_event = plan.options.keys, on_event
        self._hello = {"release": release(), "stage": name, "shape": shape_of(plan.document)}
        self._loop, self._context = asyncio.get_running_loop(), zmq.Context()
        self._ids = itertools.count()
        self._waiting: dict[int, asyncio.Future[Any]] = {}
        self._greet()

    async def _request(self, method: str, params: dict[str, Any]) -> Any:
        call_id = next(self._ids)
        message = pack_whole({"id": call_id, "method": method, "params": params})
        if len(message) > MAX_MESSAGE_BYTES:
            raise InputError(
                f"stage '{self.name}' takes at most {MAX_MESSAGE_BYTES >> 20} MiB of settings at "
                "once; use fewer taps, or spread the nodes over more stages"
            )
        session = self._session
        await self._until_met()
        if session is not self._session:
            raise RunError(f"stage '{self.name}' has been replaced")
        reply = self._waiting[call_id] = self._loop.create_future()
        try:
            session.calls.put(message)
            return await reply
        finally:
            del self._waiting[call_id]

    async def renew(self) -> None:
        """Return when a fresh, unbuilt stage stands behind this handle, however long it takes."""
        await self._leave()
        self._greet()
        await self._until_met()

    async def close(self) -> None:
        await self._leave()
        await asyncio.to_thread(self._context.term)

    def _greet(self) -> None:
        self._met = asyncio.Event()
        self._failure: UnsmearError | None = None
        self._leaving = False
        socket = connecting_socket(self._context, self.address, self._keys)
        self._session = _Session(socket, self._hello, self._post)
        self._session.thread.start()

    async def _until_met(self) -> None:
        await self._met.wait()
        if self._failure:
            raise self._failure

    async def _leave(self) -> None:
        """If the stage can be reached, its files are closed by the time this returns."""
        self._leaving = True
        try:
            if self._session.state == "up":
                with suppress(TimeoutError, UnsmearError):
                    await asyncio.wait_for(self.call(Stage.abort), ABORT_SECONDS + 0.5)
        finally:
            self._session.close()
            self._fail(RunError(f"stage '{self.name}' has been let go"))

    def _fail(self, error: UnsmearError) -> None:
        self._failure = self._failure or error
        self._met.set()
        for reply in self._waiting.values():
            if not reply.done():
                reply.set_exception(error)

    def _post(self, *news: Any) -> None:
        with suppress(RuntimeError):  # the run is over, and its loop closed
            self._loop.call_soon_threadsafe(self._note, *news)

    def _note(self, session: _Session, kind: str, details: dict[str, Any]) -> None:
        if session is not self._session or self._failure:
            return
        if kind == "message":
            deliver(details, self._waiting, self._emit)
        elif kind == "damaged":
            self._emit("link_damaged", details)
        elif kind == "refused":
            self._fail(InputError(f"stage '{self.name}' at {self.address}: {details['cause']}"))
        else:
            self.pid = details.get("pid", self.pid)
            self._emit("link", {"state": kind})
            if kind == "up":
                self._met.set()
            elif kind == "lost":
                cause = f"at {self.address} {details['cause']}"
                self._emit("lost", {"cause": cause})
                self._fail(RunError(f"stage '{self.name}' {cause}"))

    def _emit(self, event: Event, details: dict[str, Any]) -> None:
        if not self._leaving:
            self._on_event(self.name, event, details)
