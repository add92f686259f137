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
from typing import Any

from unsmear.devices.discovery import check_stream, find_device, list_devices, portaudio
from unsmear.errors import InputError, MissingDevice, UnsmearError

# The device's own buffer grows with our target, up to this.
MAX_DEVICE_SECONDS = 0.1


def look_up(name: Any, kind: Any, channels: int, rate: float | None) -> dict[str, Any]:
    device = find_device(name, kind)
    check_stream(device, kind, channels, rate or device.rate)
    return {key: getattr(device, key) for key in ("name", "system", "inputs", "outputs", "rate")}


def _index_of(name: str, system: str, kind: Any) -> int:
    """Never a near match: after a loss, the sound must not come out somewhere else."""
    for device in list_devices():
        if (device.name, device.system) == (name, system) and device.channels(kind):
            return device.index
    raise InputError(f"'{name}' has gone; connect it, or choose another from `unsmear devices`")


def open_stream(route: Any) -> tuple[Any, Any]:
    """The running stream, and its `Callback`."""
    sd = portaudio()
    sides: dict[Any, tuple[int, ...]] = {"input": route.inputs, "output": route.outputs}
    kinds = [kind for kind in sides if sides[kind]]
    devices = [_index_of(route.device, route.system, kind) for kind in kinds]
    # These load numba, which a look-up and a missing device can do without.
    from unsmear.devices.callback import Callback
    from unsmear.devices.rings import Rings

    callback, widths = Callback(Rings(route)), [max(sides[kind]) for kind in kinds]
    seconds = max(2 * route.block / route.rate, min(route.target / route.rate, MAX_DEVICE_SECONDS))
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
            latency=seconds,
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
