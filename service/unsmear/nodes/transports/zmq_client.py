"""Sending numpy blocks to a `zmq_source`, and receiving them from a `zmq_sink`."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from unsmear.errors import InputError
from unsmear.formats.signals.samples import ENCODINGS
from unsmear.nodes.core.stream import Ports, Stream
from unsmear.nodes.core.values import DEFAULT_RATE, Context
from unsmear.nodes.sinks.send_queue import WAIT_SECONDS
from unsmear.nodes.sinks.zmq_sink import ZmqSinkEngine, ZmqSinkSettings
from unsmear.nodes.sources.zmq_source import ZmqReader, ZmqSourceSettings


class Sender:
    """Keywords are `zmq_sink`'s settings; `dtype` is float32 and `channels` 1 unless given."""

    def __init__(self, endpoint: str, **settings: Any) -> None:
        given = ZmqSinkSettings.from_values({"endpoint": endpoint, **settings}, Context())
        is_complex = ENCODINGS[given.dtype or "float32"].is_complex
        self._stream = stream = Stream(DEFAULT_RATE, given.channels or 1, is_complex)
        self._engine = ZmqSinkEngine(given, Ports(stream, (), stream))
        self._engine.start()
        self._closed = False
        #: With the port filled in, if it was `*`.
        self.endpoint: str = self._engine.figures()["endpoint"]

    @property
    def counters(self) -> dict[str, int]:
        return dict(self._engine.counters)

    def send(self, block: ArrayLike, timeout: float | None = None) -> None:
        """Send `(samples,)` or `(samples, channels)`. With push, wait while the reader is behind.

        On `TimeoutError`, nothing of the block has been sent.
        """
        x, channels = np.asarray(block), self._stream.channels
        x = x[:, None] if x.ndim == 1 else x
        if self._closed:
            raise InputError("this Sender is closed; make another")
        if x.ndim != 2 or x.shape[1] != channels or x.dtype.kind not in "biufc":
            raise InputError(
                f"a block is numbers shaped (samples, {channels}), not {x.dtype} shaped "
                f"{x.shape}; reshape it, or give the Sender `channels`"
            )
        if x.dtype.kind == "c" and not self._stream.is_complex:
            raise InputError("the block is complex; give the Sender `dtype='complex64'`")
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self._engine.room(min(WAIT_SECONDS, deadline - time.monotonic())):
            if time.monotonic() >= deadline:
                raise TimeoutError(f"nothing is reading from {self.endpoint}; start the reader")
        self._engine.run(x)

    def close(self) -> None:
        """Deliver what is waiting and mark the end. Raises `RunError` if nothing takes it."""
        self._closed = True
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        if kind:
            self._engine.abandon()
        self.close()


class Receiver:
    """Keywords are `zmq_source`'s settings. Iterating gives each block until the sender's end."""

    def __init__(self, endpoint: str, **settings: Any) -> None:
        self._counters: Counter[str] = Counter()
        given = ZmqSourceSettings.from_values({"endpoint": endpoint, **settings}, Context())
        self._reader = ZmqReader(given, self._counters)
        #: With the port filled in, if it was `*`.
        self.endpoint: str = self._reader.link.endpoint

    @property
    def counters(self) -> dict[str, int]:
        """Faults so far, named as in a `zmq_source`."""
        return dict(self._counters)

    def receive(self, timeout: float | None = None) -> np.ndarray | None:
        """The next block, `(samples,)` if there is one channel; None after the end."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self._reader.ended:
            x = self._reader.fetch(min(WAIT_SECONDS, max(0, deadline - time.monotonic())))
            if x is not None and len(x):
                return np.array(x[:, 0] if x.shape[1] == 1 else x)
            if time.monotonic() >= deadline and not self._reader.ended:
                reason = self._reader.refusal or "check that the sender is running"
                raise TimeoutError(f"no samples came from {self.endpoint}: {reason}")
        return None

    def close(self) -> None:
        self._reader.ended = True
        self._reader.close()

    def __iter__(self) -> Iterator[np.ndarray]:
        while (block := self.receive()) is not None:
            yield block

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
