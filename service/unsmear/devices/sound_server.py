"""The sinks and sources of PulseAudio, or of PipeWire in its place, as `pactl` gives them."""

import os
import re
import subprocess
from contextlib import suppress
from typing import Literal, NamedTuple

from unsmear.errors import InputError, MissingDevice

SYSTEM = "sound server"
_SECONDS = 10
_NOUNS = {"input": "source", "output": "sink"}


class Port(NamedTuple):
    """A sink or a source."""

    name: str
    description: str
    rate: float
    #: Each channel's position, as the server writes it: `front-left`.
    positions: tuple[str, ...]
    #: Of a source: the sink whose sound it carries, if any.
    monitors: str
    module: str
    properties: dict[str, str]


def pactl(*words: str) -> str:
    try:
        done = subprocess.run(
            ["pactl", *words],
            capture_output=True,
            env={**os.environ, "LC_ALL": "C"},
            timeout=_SECONDS,
            start_new_session=True,  # Ctrl-C must not cut short putting things back
        )
    except FileNotFoundError:
        raise InputError("pactl is missing; install pulseaudio-utils") from None
    except subprocess.TimeoutExpired:
        raise MissingDevice("the sound server does not answer; restart it") from None
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().split("\n")[0]
        raise MissingDevice(f"pactl {words[0]}: {cause}; check that PulseAudio or PipeWire runs")
    return done.stdout.decode(errors="replace")


def ports(kind: Literal["input", "output"]) -> list[Port]:
    found = []
    for text in re.split(r"(?m)^\S.*#\d+$", pactl("list", f"{_NOUNS[kind]}s"))[1:]:
        fields = dict(re.findall(r"(?m)^\t([A-Z][\w ]+): (.*)$", text))
        with suppress(KeyError, IndexError):
            found.append(
                Port(
                    fields["Name"],
                    fields["Description"],
                    float(re.findall(r"(\d+)Hz", fields["Sample Specification"])[0]),
                    tuple(fields["Channel Map"].split(",")),
                    fields.get("Monitor of Sink", "").replace("n/a", ""),
                    fields.get("Owner Module", ""),
                    dict(re.findall(r'(?m)^\t\t(\S+) = "(.*)"$', text)),
                )
            )
    return found


def ports_if_any(kind: Literal["input", "output"]) -> list[Port]:
    try:
        return ports(kind)
    except InputError:
        return []


def server_default(kind: Literal["input", "output"]) -> str:
    return "".join(re.findall(rf"(?mi)^Default {_NOUNS[kind]}: (.*)$", pactl("info")))


def own_default(kind: Literal["input", "output"]) -> str:
    """Where this program's streams go if they do not say."""
    return os.environ.get(f"PULSE_{_NOUNS[kind].upper()}") or server_default(kind)
