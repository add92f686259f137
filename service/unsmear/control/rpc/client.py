"""A client of the control socket. Loads neither numpy nor numba."""

import hashlib
import itertools
import json
import os
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple, Self

from unsmear.control.rpc import protocol
from unsmear.control.rpc.client_socket import ClientSocket
from unsmear.control.rpc.methods import ControlMethods
from unsmear.control.rpc.packing import pack, unpack
from unsmear.control.rpc.protocol import MAX_MESSAGE_BYTES, READ_ONLY_METHODS
from unsmear.errors import Conflict, InputError, RunError, UnsmearError

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5570"
DEFAULT_TIMEOUT = 10.0
#: For this long after a time-out, the same call again is taken for a retry.
RETRY_SECONDS = 600.0
_LONGEST = 600.0
_SLOW_METHODS = {"capture": _LONGEST, "design": _LONGEST, "measure": _LONGEST}
_ERRORS = {
    protocol.CONFLICT: Conflict,
    **dict.fromkeys((protocol.RUN_ERROR, protocol.INTERNAL_ERROR, protocol.BUSY), RunError),
}


class NoAnswer(RunError, TimeoutError):
    """The service did not answer in time."""


class _Packed(NamedTuple):
    params: dict[str, Any]
    frames: list[bytes]
    fingerprint: bytes


class _Unanswered(NamedTuple):
    fingerprint: bytes
    request_id: str
    since: float


class Client(ControlMethods):
    """Controls a running pipeline: `Client("tcp://127.0.0.1:5570").set({"eq": {"step": 0.1}})`.

    A call that gets no answer within `timeout` seconds raises a `RunError` that is also a
    `TimeoutError`. The default is 10 s, and 600 s for the reply to `capture` or `design`, or
    while the service is starting or preparing a change. The next call never gets the late answer,
    and repeating a change that timed out does not make it twice.

    `key` is a file from `unsmear keys add`; left out, `UNSMEAR_KEY` may name one, as
    `UNSMEAR_ENDPOINT` may the endpoint.

    Text names a file of the service's. A `Path` names one here, and is sent if it has to be.
    """

    def __init__(
        self,
        endpoint: str | None = None,
        timeout: float | None = None,
        key: str | os.PathLike[str] | None = None,
    ) -> None:
        self.endpoint = endpoint or os.environ.get("UNSMEAR_ENDPOINT") or DEFAULT_ENDPOINT
        self.timeout = timeout
        self.key = key or os.environ.get("UNSMEAR_KEY") or None
        self._socket: ClientSocket | None = None
        self._ids = itertools.count(1)
        self._lock = threading.Lock()
        self._unanswered: _Unanswered | None = None

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _call(self, method: str, /, **params: Any) -> Any:
        given = {key: value for key, value in params.items() if value is not None}
        packed = _packed(method, given, with_files=False)
        with self._lock:
            token = None if method in READ_ONLY_METHODS else self._token_for(packed.fingerprint)
            try:
                reply = self._exchange(method, packed, token)
                if reply.get("error", {}).get("data") == {"outside_folders": True}:
                    whole = _packed(method, given, with_files=True)
                    if whole.fingerprint != packed.fingerprint:
                        own = token and f"{token}-{whole.fingerprint[:8].hex()}"
                        reply = self._exchange(method, whole, own)
            except BaseException:
                self.close()  # drops the request if it is still queued, and any late reply
                if token:
                    self._unanswered = _Unanswered(packed.fingerprint, token, time.monotonic())
                raise
            # A busy service has not looked at a retry, so the first try is still in doubt.
            if token and reply.get("error", {}).get("code") != protocol.BUSY:
                self._unanswered = None
        if "error" not in reply:
            return reply["result"]
        raise _ERRORS.get(reply["error"]["code"], InputError)(reply["error"]["message"])

    def _token_for(self, fingerprint: bytes) -> str:
        last = self._unanswered
        if (
            last
            and last.fingerprint == fingerprint
            and time.monotonic() - last.since < RETRY_SECONDS
        ):
            return last.request_id
        return os.urandom(16).hex()

    def _exchange(self, method: str, packed: _Packed, token: str | None) -> dict[str, Any]:
        params = {"binary": True, **({"request_id": token} if token else {}), **packed.params}
        request = {"jsonrpc": "2.0", "id": next(self._ids), "method": method, "params": params}
        parts = [json.dumps(request).encode(), *packed.frames]
        if sum(map(len, parts)) > MAX_MESSAGE_BYTES:
            raise InputError(
                f"{method}: the request is past the limit of {MAX_MESSAGE_BYTES >> 20} MiB; "
                "send less, or name a file in the service's `control.folders`"
            )
        usual = _SLOW_METHODS.get(method, DEFAULT_TIMEOUT)
        timeout, began = usual if self.timeout is None else self.timeout, time.monotonic()
        line = self._socket = self._socket or ClientSocket(self.endpoint, self.key)
        if not line.wait_until_up(DEFAULT_TIMEOUT if self.timeout is None else self.timeout):
            raise NoAnswer(
                f"nothing answers at {self.endpoint}; start a pipeline with "
                f'`control: {{endpoint: "{self.endpoint}"}}`, or name another endpoint'
            )
        line.socket.send_multipart([b"", *parts])
        answer = line.receive(began + timeout - time.monotonic())
        is_patient = self.timeout is None and method != "status"
        while not answer and is_patient and line.is_up and time.monotonic() < began + _LONGEST:
            is_patient = self._is_compiling()
            answer = line.receive(DEFAULT_TIMEOUT if is_patient else 1)
            timeout = round(time.monotonic() - began)
        if not answer:
            cause = f"within {timeout:g} s" if line.is_up else "before it went away"
            raise NoAnswer(
                f"no reply from {self.endpoint} {cause}; the request may still "
                "be carried out, so check `status`"
            )
        return self._read(answer)

    def _is_compiling(self) -> bool:
        with suppress(UnsmearError), Client(self.endpoint, DEFAULT_TIMEOUT, self.key) as other:
            status = other.status()
            return status["state"] == "starting" or bool(status.get("preparing"))
        return False

    def _read(self, answer: list[bytes]) -> dict[str, Any]:
        try:
            _, text, *frames = answer
            reply = json.loads(text, object_hook=lambda each: unpack(each, frames))
            if "result" in reply.keys() or {"code", "message"} <= reply["error"].keys():  # noqa: SIM118
                return reply
        except (ValueError, LookupError, TypeError, AttributeError):
            pass
        raise RunError(f"what answers at {self.endpoint} is not unsmear; check the endpoint")


def _packed(method: str, params: dict[str, Any], with_files: bool) -> _Packed:
    frames: list[bytes] = []
    try:
        plain = pack(params, frames, with_files)
        digest = hashlib.sha256(json.dumps([method, plain], allow_nan=False).encode())
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{method}: {error}; send finite numbers, text and lists") from None
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}; check it") from None
    for frame in frames:
        digest.update(frame)
    return _Packed(plain, frames, digest.digest())
