"""The only process of a run that loads PortAudio: it looks a device up, or runs one stream.

PortAudio lists devices once a process, and can hang or abort when a sound server goes; a process
can simply be killed and started again.
It takes a JSON request as its argument, and answers with one line of JSON.
"""

import ctypes
import faulthandler
import glob
import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from unsmear.devices.discovery import check_stream, find_device, list_devices, portaudio
from unsmear.devices.pulse_stream import End, PulseStream
from unsmear.devices.sound_server import ports
from unsmear.errors import InputError, MissingDevice, UnsmearError

# The device's own buffer grows with our target, up to this.
MAX_DEVICE_SECONDS = 0.1
# A sound server needs this much in hand, whatever the block.
LEAST_SERVER_SECONDS = 0.03


def look_up(name: Any, kind: Any, channels: int, rate: float | None) -> dict[str, Any]:
    device = find_device(name, kind)
    check_stream(device, kind, channels, rate or device.rate)
    return device._asdict()


def _index_of(name: str, system: str, kind: Any) -> int:
    """Never a near match: after a loss, the sound must not come out somewhere else."""
    for device in list_devices():
        if (device.name, device.system) == (name, system) and device.channels(kind):
            return device.index
    raise InputError(f"'{name}' has gone; connect it, or choose another from `unsmear devices`")


def _buffered(route: Any) -> float:
    return max(2 * route.block, min(route.target, MAX_DEVICE_SECONDS * route.rate))


def _open_on_server(route: Any) -> tuple[Any, Any]:
    for kind, port in (("input", route.source), ("output", route.sink)):
        if port and port not in [each.name for each in ports(cast(Any, kind))]:
            raise MissingDevice(f"'{port}' has gone; connect it, or see `unsmear devices`")
    from unsmear.devices.callback import Callback
    from unsmear.devices.rings import Rings

    callback = Callback(Rings(route))
    buffered = round(max(_buffered(route), LEAST_SERVER_SECONDS * route.rate))
    source = End(route.source, max(route.inputs), route.input_positions) if route.inputs else None
    sink = End(route.sink, max(route.outputs), route.output_positions) if route.outputs else None
    stream = PulseStream(source, sink, route.rate, route.block, buffered, callback)
    counts = callback.rings.counts
    counts.input_latency, counts.output_latency = route.block * bool(source), buffered * bool(sink)
    stream.start()
    return stream, callback


def open_stream(route: Any) -> tuple[Any, Any]:
    """The running stream, and its `Callback`."""
    if route.source or route.sink:
        return _open_on_server(route)
    sd = portaudio()
    sides: dict[Any, tuple[int, ...]] = {"input": route.inputs, "output": route.outputs}
    kinds = [kind for kind in sides if sides[kind]]
    devices = [_index_of(route.device, route.system, kind) for kind in kinds]
    # These load numba, which a look-up and a missing device can do without.
    from unsmear.devices.callback import Callback
    from unsmear.devices.rings import Rings

    callback, widths = Callback(Rings(route)), [max(sides[kind]) for kind in kinds]
    # On JACK, PortAudio spends a block of latency on giving blocks of a fixed size.
    takes_any_size = callback.rings.counts.direct and "JACK" in route.system
    try:
        # sounddevice documents this base class as the way to pass a C callback.
        stream = sd._StreamBase(
            "duplex" if kinds[1:] else kinds[0],
            route.rate,
            0 if takes_any_size else route.block,
            *((devices, widths) if kinds[1:] else (devices[0], widths[0])),
            dtype="float32",
            latency=_buffered(route) / route.rate,
            callback=callback.function,
            userdata=sd._ffi.cast("void *", ctypes.addressof(callback.state)),
        )
        latencies = stream.latency if kinds[1:] else [stream.latency]
        for kind, latency in zip(kinds, latencies, strict=True):
            setattr(callback.rings.counts, f"{kind}_latency", round(latency * route.rate))
        stream.start()
    except sd.PortAudioError as error:
        raise InputError(
            f"cannot open '{route.device}' ({error}); close what else uses it, or choose "
            "another from `unsmear devices`"
        ) from None
    return stream, callback


def main(request: dict[str, Any], on_open: Callable[[Any], None] = lambda callback: None) -> None:
    def answer(**reply: Any) -> None:
        print(json.dumps(reply), flush=True)

    try:
        if "look_up" in request:
            return answer(**look_up(**request["look_up"]))
        from unsmear.devices.rings import Route

        stream, callback = open_stream(route := Route.from_dict(request["stream"]))
    except UnsmearError as error:
        return answer(error=str(error), missing=isinstance(error, MissingDevice))
    on_open(callback)
    answer()
    os.read(0, 1)  # returns when the parent closes the pipe, or dies
    if not route.kept:
        with suppress(OSError):
            for name in glob.glob(f"{glob.escape(route.path)}.*"):
                os.unlink(name)
            os.rmdir(os.path.dirname(route.path))
    # Closing hangs if the sound server has gone.
    faulthandler.dump_traceback_later(2, exit=True)
    stream.stop()
    stream.close()


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
