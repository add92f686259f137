"""A virtual output on the sound server, which is the default for as long as it exists."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from unsmear.devices.sound_server import Port, pactl, ports, server_default
from unsmear.errors import InputError

NAME = "unsmear"
# The sink itself keeps these, so a start after a kill finds them for as long as they matter.
_OWNER, _PREVIOUS = "unsmear.owner", "unsmear.previous"


def put_back(sink: Port) -> None:
    """Streams move to the default when their sink goes."""
    with suppress(InputError):  # the device may have gone; the server then chooses
        if server_default("output") == NAME:
            pactl("set-default-sink", bytes.fromhex(sink.properties[_PREVIOUS][1:]).decode())
    pactl("unload-module", sink.module)


def clear_leftover() -> bool:
    """Undo what a run that was killed left behind. True if there was any."""
    for sink in (each for each in ports("output") if each.name == NAME):
        if (owner := sink.properties.get(_OWNER)) is None:
            raise InputError(
                f"a sink is already called {NAME}; run `pactl unload-module {sink.module}`"
            )
        if owner == _identity(pid := owner.split("_")[1]):
            raise InputError(f"process {pid} is already the system's output; stop it first")
        put_back(sink)
        return True
    return False


@contextmanager
def virtual_output(rate: float, positions: Sequence[str]) -> Iterator[None]:
    # In hexadecimal, a name needs no quoting on either server.
    previous = server_default("output").encode().hex()
    facts = f"{_OWNER}={_identity(str(os.getpid()))} {_PREVIOUS}=x{previous}"
    pactl(
        *(
            "load-module",
            "module-null-sink",
            f"sink_name={NAME}",
            "format=float32le",
            "norewinds=1",
        ),
        *(f"rate={rate:.0f}", f"channels={len(positions)}", f"channel_map={','.join(positions)}"),
        f'sink_properties="device.description={NAME} {facts}"',
    )
    try:
        yield
    finally:
        with suppress(InputError):  # the server has gone, and the sink with it
            for sink in ports("output"):
                if sink.name == NAME:
                    put_back(sink)


def make_default() -> None:
    pactl("set-default-sink", NAME)


def _identity(pid: str) -> str | None:
    """With its start time, since a number is used again. None if it has ended."""
    try:
        state, *fields = Path("/proc", pid, "stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if state == "Z" else f"pid_{pid}_{fields[18]}"
