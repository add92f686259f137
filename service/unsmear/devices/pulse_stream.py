"""A stream on PulseAudio or PipeWire, through libpulse.

PortAudio reaches these servers through ALSA's plug-in, which cannot stop them from moving a stream
to another device, or from spreading its channels over other loudspeakers.
"""

import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from unsmear.errors import MissingDevice

_FLOAT32LE, _NO_AUTOSPAWN, _ALSA_MAP = 5, 1, 1
_CONTEXT_READY, _STREAM_READY = 4, 2
_NO_REMIX, _DONT_MOVE, _ADJUST_LATENCY = 0x20, 0x200, 0x2000
_UNSET = 2**32 - 1
#: As PortAudio flags an underflow of the output.
_UNDERFLOW = 4
_POINTERS = ("mainloop_new", "mainloop_get_api", "context_new", "stream_new", "channel_map_parse")


class End(NamedTuple):
    """A sink or a source, and the first `width` of its channels."""

    port: str
    width: int
    #: Without these, the server mixes the channels up or down as it sees fit.
    positions: tuple[str, ...] = ()


class _Handle(ctypes.c_void_p):
    """A subclass stays a pointer when it is returned, and so can be passed on."""


@cache
def library() -> Any:
    """None if there is no libpulse."""
    with suppress(OSError):
        pa = ctypes.CDLL("libpulse.so.0")
        for name in _POINTERS:
            getattr(pa, f"pa_{name}").restype = _Handle
        pa.pa_stream_get_device_name.restype = ctypes.c_char_p
        pa.pa_stream_writable_size.restype = ctypes.c_ssize_t
        return pa
    return None


class PulseStream:
    """Calls `exchange(heard, out, flags)` for each block, until it is closed or a device goes."""

    def __init__(
        self,
        source: End | None,
        sink: End | None,
        rate: float,
        block: int,
        buffered: int,
        exchange: Callable[[Any, Any, int], None],
    ) -> None:
        pa = self._pa = library()
        self._exchange, self._closing, self._flags = exchange, False, 0
        self._loop = pa.pa_mainloop_new()
        self._context = pa.pa_context_new(pa.pa_mainloop_get_api(self._loop), b"unsmear")
        pa.pa_context_connect(self._context, None, _NO_AUTOSPAWN, None)
        self._await(pa.pa_context_get_state, self._context, _CONTEXT_READY, "the sound server")
        self._heard: Any
        self._out: Any
        self._heard, self._out = (
            end and np.zeros((block, end.width), np.float32) for end in (source, sink)
        )
        self._playback = sink and self._connect(sink, round(rate), block, buffered)
        self._capture = source and self._connect(source, round(rate), block, 0)
        self._on_underflow = ctypes.CFUNCTYPE(None)(lambda: setattr(self, "_flags", _UNDERFLOW))
        if sink:
            pa.pa_stream_set_underflow_callback(self._playback, self._on_underflow, None)
        self._lead = np.zeros((buffered, sink.width), np.float32) if sink and source else None
        self._thread = threading.Thread(target=self._run, name="unsmear-pulse", daemon=True)

    @property
    def active(self) -> bool:
        return self._thread.is_alive()

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._closing = True
        self._pa.pa_mainloop_wakeup(self._loop)
        self._thread.join()

    def close(self) -> None:
        self.stop()
        self._pa.pa_context_disconnect(self._context)

    def _await(self, state_of: Any, handle: _Handle, ready: int, name: str) -> None:
        while (state := state_of(handle)) != ready:
            if not 0 < state < ready or self._pa.pa_mainloop_iterate(self._loop, 1, None) < 0:
                raise MissingDevice(f"{name} cannot be opened; check it with `unsmear devices`")

    def _connect(self, end: End, rate: int, block: int, buffered: int) -> _Handle:
        """For playback if anything is to be `buffered`."""
        pa, words, size = self._pa, ctypes.c_uint32, 4 * end.width
        layout, flags = (words * 33)(), _DONT_MOVE | _ADJUST_LATENCY
        if end.positions and pa.pa_channel_map_parse(layout, ",".join(end.positions).encode()):
            flags |= _NO_REMIX
        else:
            pa.pa_channel_map_init_extend(layout, end.width, _ALSA_MAP)
        form = (words * 3)(_FLOAT32LE, rate, end.width)
        if not (stream := pa.pa_stream_new(self._context, b"unsmear", form, layout)):
            raise MissingDevice(f"'{end.port}' cannot take {end.width} channel(s) at {rate} Hz")
        if buffered:
            sizes = (words * 5)(
                4 * (buffered + block) * size, buffered * size, _UNSET, block * size, _UNSET
            )
            pa.pa_stream_connect_playback(stream, end.port.encode(), sizes, flags, None, None)
        else:
            sizes = (words * 5)(*[_UNSET] * 4, block * size)
            pa.pa_stream_connect_record(stream, end.port.encode(), sizes, flags)
        self._await(pa.pa_stream_get_state, stream, _STREAM_READY, f"'{end.port}'")
        if pa.pa_stream_get_device_name(stream) != end.port.encode():  # PipeWire falls back
            raise MissingDevice(f"'{end.port}' has gone; connect it")
        return stream

    def _run(self) -> None:
        pa, streams = self._pa, [each for each in (self._capture, self._playback) if each]
        pending = bytearray()
        while not self._closing and all(
            pa.pa_stream_get_state(s) == _STREAM_READY for s in streams
        ):
            if self._capture:
                self._take(pending)
                while len(pending) >= (size := self._heard.nbytes):
                    self._heard.data.cast("B")[:] = pending[:size]
                    del pending[:size]
                    self._step()
            else:
                while pa.pa_stream_writable_size(self._playback) >= self._out.nbytes:
                    self._step()
            if pa.pa_mainloop_iterate(self._loop, 1, None) < 0:
                return

    def _take(self, pending: bytearray) -> None:
        data, size = ctypes.c_void_p(), ctypes.c_size_t()
        while not self._pa.pa_stream_peek(self._capture, ctypes.byref(data), ctypes.byref(size)):
            if not size.value:
                return
            pending += ctypes.string_at(data, size.value) if data else bytes(size.value)
            self._pa.pa_stream_drop(self._capture)

    def _step(self) -> None:
        flags, self._flags = self._flags, 0
        self._exchange(self._heard, self._out, flags)
        for block in (self._lead, self._out):
            if block is not None:
                data, size = ctypes.c_void_p(block.ctypes.data), ctypes.c_size_t(block.nbytes)
                self._pa.pa_stream_write(self._playback, data, size, None, ctypes.c_int64(0), 0)
        self._lead = None
