"""`unsmear devices`."""

from typing import Any

from unsmear.cli.output import JsonFlag, print_json, print_table, tell
from unsmear.devices.discovery import Kind, find_device, list_devices, server_devices

_KINDS: tuple[Kind, ...] = ("input", "output")


def devices(as_json: JsonFlag = False) -> None:
    """List the sound devices. Choose one by its number or by part of its name."""
    found = list_devices()
    defaults = {
        kind: find_device(None, kind) for kind in _KINDS if any(d.channels(kind) for d in found)
    }
    rows = [
        {
            key: getattr(device, key)
            for key in ("index", "name", "inputs", "outputs", "rate", "system")
        }
        | {"default": [kind for kind in defaults if defaults[kind].index == device.index]}
        for device in found
    ]
    served: list[dict[str, Any]] = [
        {"name": device.name, "kind": kind, "rate": device.rate, "channels": device.speakers}
        for kind in _KINDS
        for device in server_devices(kind).values()
    ]
    if not rows:
        tell(
            "notice",
            "there are no sound devices; connect one, or start the sound server (PipeWire, "
            "PulseAudio or JACK). `unsmear measure --simulate FILE` needs none",
        )
    if as_json:
        print_json({"devices": rows, "server": served})
    elif rows:
        cells = [
            {**row, "rate": f"{row['rate']:.10g}", "default": ", ".join(row["default"])}.values()
            for row in rows
        ]
        print_table([list(rows[0]), *map(list, cells)])
    if served and not as_json:
        print("\nOn the sound server:")
        cells = [
            {**row, "rate": f"{row['rate']:.10g}", "channels": " ".join(row["channels"])}.values()
            for row in served
        ]
        print_table([list(served[0]), *map(list, cells)])
