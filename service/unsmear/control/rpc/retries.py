"""What became of recent changing requests, so that a retry is answered and not run again."""

import asyncio
import re
from collections.abc import Callable, Coroutine, Hashable
from typing import Any

from unsmear.control.rpc import protocol
from unsmear.control.rpc.replies import weight_of
from unsmear.control.rpc.requests import Refusal, Request

MAX_REMEMBERED = 4096
MAX_REMEMBERED_BYTES = 64 * 2**20

#: `result` or `error`.
Outcome = dict[str, Any]
_UUID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.IGNORECASE)


class Retries:
    def __init__(self) -> None:
        self._running: dict[Hashable, tuple[bytes, asyncio.Task[Outcome]]] = {}
        self._ended: dict[Hashable, tuple[bytes, Outcome, int]] = {}
        self._bytes = 0

    async def once(
        self, client: str, request: Request, run: Callable[[], Coroutine[Any, Any, Outcome]]
    ) -> Outcome:
        key: Hashable
        if request.request_id is not None:
            key = client, request.request_id
        elif isinstance(request.id, str) and _UUID.fullmatch(request.id):
            key = client, request.id, request.fingerprint
        else:  # an id such as 1 comes again from every script that runs twice
            return await run()
        if key not in self._running and key not in self._ended:
            task = asyncio.create_task(self._remember(key, request.fingerprint, run))
            self._running[key] = request.fingerprint, task
        if (self._running.get(key) or self._ended[key])[0] != request.fingerprint:
            message = "request_id: was used for another request; give each its own"
            raise Refusal(protocol.INVALID_PARAMS, message)
        if key in self._ended:
            return self._ended[key][1]
        return await asyncio.shield(self._running[key][1])

    async def _remember(
        self, key: Hashable, fingerprint: bytes, run: Callable[[], Coroutine[Any, Any, Outcome]]
    ) -> Outcome:
        try:
            outcome = await run()
        finally:
            del self._running[key]
        self._ended[key] = fingerprint, outcome, (weight := weight_of(outcome))
        self._bytes += weight
        while len(self._ended) > MAX_REMEMBERED or self._bytes > MAX_REMEMBERED_BYTES:
            self._bytes -= self._ended.pop(next(iter(self._ended)))[2]
        return outcome
