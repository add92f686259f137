"""The only process of a run that loads PortAudio: it looks a device up, or runs one stream.

Here the callback shares its interpreter with nothing. PortAudio lists devices once a process, and
can hang or abort when a sound server goes; a process can simply be killed and started again.
It takes a JSON request as its argument, and answers with one line of JSON.
"""

import faulthandler
import gc
import json
import os
import sys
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


def open_stream(**fields: Any) -> Any:
    from unsmear.devices.callback import Callback
    from unsmear.devices.priority import CALLBACK_PRIORITY, ask_for_real_time
    from unsmear.devices.rings import Rings, Route

    route = Route.from_dict(fields)
    sd, rings = portaudio(), Rings(route)
    move, raised = Callback(rings), False

    def duplex(heard: Any, out: Any, count: int, times: Any, status: Any) -> None:
        nonlocal raised
        if not raised:
            ask_for_real_time(CALLBACK_PRIORITY)
            raised = True
        move(heard, out, status)

    seconds = max(2 * route.block / route.rate, min(route.target / route.rate, MAX_DEVICE_SECONDS))
    common = {"samplerate": route.rate, "blocksize": route.block, "latency": seconds}
    sides: dict[Any, tuple[int, ...]] = {"input": route.inputs, "output": route.outputs}
    devices = [_index_of(route.device, route.system, kind) for kind in sides if sides[kind]]
    widths = [max(channels) for channels in sides.values() if channels]
    try:
        if route.inputs and route.outputs:
            stream = sd.Stream(device=devices, channels=widths, callback=duplex, **common)
            latencies = stream.latency
        elif route.inputs:
            common["callback"] = lambda heard, *rest: duplex(heard, None, *rest)  # type: ignore
            stream = sd.InputStream(device=devices[0], channels=widths[0], **common)
            latencies = stream.latency, 0
        else:
            common["callback"] = lambda out, *rest: duplex(None, out, *rest)  # type: ignore
            stream = sd.OutputStream(device=devices[0], channels=widths[0], **common)
            latencies = 0, stream.latency
        counts = rings.counts
        counts.input_latency, counts.output_latency = (round(s * route.rate) for s in latencies)
        gc.disable()  # the callback makes no cycles
        stream.start()
    except sd.PortAudioError as error:
        raise InputError(
            f"cannot open '{route.device}' ({error}); close what else uses it, or choose "
            "another from `unsmear devices`"
        ) from None
    return stream


def main(request: dict[str, Any]) -> None:
    def answer(**reply: Any) -> None:
        print(json.dumps(reply), flush=True)

    try:
        if "look_up" in request:
            return answer(**look_up(**request["look_up"]))
        stream = open_stream(**request["stream"])
    except UnsmearError as error:
        return answer(error=str(error), missing=isinstance(error, MissingDevice))
    answer()
    os.read(0, 1)  # returns when the parent closes the pipe, or dies
    path = request["stream"]["path"]
    if not request["stream"]["kept"]:
        with suppress(OSError):
            os.unlink(f"{path}.rings")
            os.unlink(f"{path}.bell")
            os.rmdir(os.path.dirname(path))
    # Closing hangs if the sound server has gone.
    faulthandler.dump_traceback_later(2, exit=True)
    stream.stop()
    stream.close()


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
