"""JSON-RPC 2.0: from checked requests to the parts of their reply."""

import asyncio
import inspect
import re
import tempfile
from collections.abc import Awaitable, Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from unsmear.control.rpc import protocol
from unsmear.control.rpc.protocol import MAX_MESSAGE_BYTES, READ_ONLY_METHODS
from unsmear.control.rpc.replies import to_text, weight_of
from unsmear.control.rpc.requests import Refusal, Request
from unsmear.control.rpc.retries import Outcome, Retries
from unsmear.errors import Conflict, InputError, UnsmearError, shown, suggest
from unsmear.formats.keys import FULL
from unsmear.nodes.core.allowed_folders import Confinement, confined

Methods = Mapping[str, Callable[..., Awaitable[Any]]]

#: Less than this is parsed or encoded on the event loop, more in a thread.
SMALL_BYTES = 2**16
MAX_ERROR_TEXT = 8192
_UPLOADS = "unsmear-sent-"


class Caller(NamedTuple):
    #: The public key; empty on a socket without keys.
    key: str = ""
    #: None once the key has been removed.
    role: str | None = FULL


class Dispatcher:
    def __init__(self, methods: Methods, confinement: Confinement) -> None:
        self._methods, self._confinement = methods, confinement
        self._retries = Retries()
        self._status_turn = asyncio.Lock()
        self._statuses_begun = 0
        self._status: tuple[int, Any] = 0, None

    async def answer(self, message: Request | list[Request], caller: Caller) -> list[bytes]:
        """The JSON and its frames; nothing if there were only notifications."""
        texts: list[str] = []
        frames: list[bytes] = []
        for request in message if isinstance(message, list) else [message]:
            if sum(map(len, [*texts, *frames])) > MAX_MESSAGE_BYTES:
                request.error = busy("the batch's reply is too large already")
            outcome = await self._outcome(request, caller)
            if not request.is_notification:
                texts.append(await _encode(request, outcome, frames))
        return _joined(message, texts, frames)

    async def _outcome(self, request: Request, caller: Caller) -> Outcome:
        if request.error:
            return {"error": request.error}
        try:
            params = self._checked(request, caller)
            if request.method in READ_ONLY_METHODS:
                return await self._run(request, params)
            return await self._retries.once(caller.key, request, lambda: self._run(request, params))
        except Refusal as refusal:
            return {"error": refusal.error}

    def _checked(self, request: Request, caller: Caller) -> dict[str, Any]:
        name, params = request.method, request.params
        if caller.role is None:
            message = "this key has been removed; ask for a new one from `unsmear keys add`"
            raise Refusal(protocol.FORBIDDEN, message)
        if name not in self._methods:
            message = f"there is no method {shown(name)}; {suggest(name, self._methods)}"
            raise Refusal(protocol.METHOD_NOT_FOUND, message)
        if caller.role != FULL and (name not in READ_ONLY_METHODS or request.uploads):
            message = f"this key is read-only, and cannot do that with `{name}`; use a full key"
            raise Refusal(protocol.FORBIDDEN, message)
        if not isinstance(params, dict):
            raise Refusal(
                protocol.INVALID_PARAMS, "parameters go by name; send an object, not a list"
            )
        accepted = inspect.signature(self._methods[name]).parameters
        for key in params.keys() - accepted.keys():
            message = f"{name} takes no {shown(key)}; {suggest(key, accepted)}"
            raise Refusal(protocol.INVALID_PARAMS, message)
        for key, parameter in accepted.items():
            if parameter.default is parameter.empty and key not in params:
                raise Refusal(protocol.INVALID_PARAMS, f"{name} needs '{key}'; add it to params")
        return params

    async def _run(self, request: Request, params: dict[str, Any]) -> Outcome:
        confinement = replace(self._confinement)
        try:
            with confined(confinement), ExitStack() as stack:
                if request.uploads:
                    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=_UPLOADS))
                    await asyncio.to_thread(_put_files, request, Path(folder))
                if request.method == "status" and not params:
                    return {"result": await self._shared_status()}
                return {"result": await self._methods[request.method](**params)}
        except Exception as error:  # a fault in one request must not end the service
            data = {"data": {"outside_folders": True}} if confinement.has_refused else {}
            return {"error": {**_error_for(error), **data}}

    async def _shared_status(self) -> Any:
        """One that was begun after this call. However many ask, the stages are asked once."""
        asked_after = self._statuses_begun
        async with self._status_turn:
            if self._status[0] <= asked_after:
                self._statuses_begun += 1
                self._status = self._statuses_begun, await self._methods["status"]()
            return self._status[1]


def busy(cause: str) -> dict[str, Any]:
    return {"code": protocol.BUSY, "message": f"{cause}; nothing was done, so send it again later"}


def refuse(message: Request | list[Request], error: dict[str, Any]) -> list[bytes]:
    """The reply that gives `error` to every request in a message."""
    texts = [
        to_text({"jsonrpc": "2.0", "id": request.id, "error": request.error or error})
        for request in (message if isinstance(message, list) else [message])
        if not request.is_notification
    ]
    return _joined(message, texts, [])


def _joined(message: object, texts: list[str], frames: list[bytes]) -> list[bytes]:
    if not texts:
        return []
    return [(f"[{', '.join(texts)}]" if isinstance(message, list) else texts[0]).encode(), *frames]


async def _encode(request: Request, outcome: Outcome, frames: list[bytes]) -> str:
    head, wanted = {"jsonrpc": "2.0", "id": request.id}, frames if request.binary else None
    try:
        if weight_of(outcome) < SMALL_BYTES:
            return to_text({**head, **outcome}, wanted)
        return await asyncio.to_thread(to_text, {**head, **outcome}, wanted)
    except (TypeError, ValueError) as error:
        return to_text({**head, "error": _error_for(error)})


def _put_files(request: Request, folder: Path) -> None:
    for index, (within, key, upload) in enumerate(request.uploads):
        path = within[key] = folder / str(index) / upload.name
        path.parent.mkdir()
        path.write_bytes(upload.content)


def _error_for(error: Exception) -> dict[str, Any]:
    # A file that the client sent goes by its own name.
    message = re.sub(rf"(?<!\S)\S*/{_UPLOADS}\w+/\d+/", "", str(error)[:MAX_ERROR_TEXT])
    for kind, code in (
        (Conflict, protocol.CONFLICT),
        (InputError, protocol.INVALID_PARAMS),
        (UnsmearError, protocol.RUN_ERROR),
    ):
        if isinstance(error, kind):
            return {"code": code, "message": message}
    return {"code": protocol.INTERNAL_ERROR, "message": f"{type(error).__name__}: {message}"}
