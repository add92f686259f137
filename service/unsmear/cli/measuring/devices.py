"""`unsmear devices`."""

from unsmear.cli.output import JsonFlag, print_json, print_table, tell
from unsmear.devices.discovery import Kind, find_device, list_devices

_KINDS: tuple[Kind, ...] = ("input", "output")


def devices(as_json: JsonFlag = False) -> None:
    """List the sound devices. Choose one by its number or by part of its name."""
    found = list_devices()
    defaults = {
        kind: find_device(None, kind) for kind in _KINDS if any(d.channels(kind) for d in found)
    }
    rows = [
        {**device._asdict(), "default": [kind for kind in defaults if defaults[kind] == device]}
        for device in found
    ]
    if not rows:
        tell(
            "notice",
            "there are no sound devices; connect one, or start the sound server (PipeWire, "
            "PulseAudio or JACK). `unsmear measure --simulate FILE` needs none",
        )
    if as_json:
        print_json({"devices": rows})
    elif rows:
        cells = [
            {**row, "rate": f"{row['rate']:.10g}", "default": ", ".join(row["default"])}.values()
            for row in rows
        ]
        print_table([list(rows[0]), *map(list, cells)])
