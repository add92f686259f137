"""Channels that are given by number, or by a loudspeaker's name."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from unsmear.errors import bad_setting, shown
from unsmear.formats.speakers import NAMES, WAV_ORDER, speaker_named
from unsmear.nodes.core.stream import Stream
from unsmear.nodes.core.values import MAX_CHANNELS


def to_channel(value: Any) -> int | str:
    if type(value) is int and 1 <= value <= MAX_CHANNELS:
        return value
    if isinstance(value, str) and (name := speaker_named(value)):
        return name
    raise ValueError(
        f"{shown(value)} is not a channel; use a whole number from 1, or {', '.join(NAMES)}"
    )


Channel = Annotated[
    int | str, PlainValidator(to_channel), WithJsonSchema({"type": ["integer", "string"]})
]


def speakers_of(stream: Stream) -> list[str]:
    """As the source said, or else in the order of a WAV file."""
    known = stream.carried.get("speakers", ())
    if len(known) == stream.channels:
        return list(known)
    return list(WAV_ORDER[: stream.channels])


def number_of(channel: int | str, speakers: Sequence[str], key: str = "channels") -> int:
    """From 1. In 5.1 the surround pair goes by either name."""
    if isinstance(channel, int):
        return channel
    other = {"SL": "RL", "SR": "RR", "RL": "SL", "RR": "SR"}.get(channel)
    for name in (channel, other):
        if name in speakers:
            return speakers.index(name) + 1
    raise bad_setting(
        key, f"there is no channel {channel}; choose from {', '.join(speakers)}, or use numbers"
    )


def columns_of(
    channels: Iterable[int | str] | None, stream: Stream, key: str = "channels"
) -> list[int]:
    """From 0. None stands for all."""
    if channels is None:
        return list(range(stream.channels))
    numbers = [number_of(channel, speakers_of(stream), key) for channel in channels]
    if (last := max(numbers)) > stream.channels:
        raise bad_setting(
            key,
            f"there is no channel {last}: the input has {stream.channels}, counted from 1; "
            "choose among them, or add channels with a `mix` node",
        )
    return [number - 1 for number in numbers]


def with_speakers(stream: Stream, channels: Iterable[int | str]) -> Stream:
    """Once a channel has been called by name, a sound device must play it there."""
    if not any(isinstance(channel, str) for channel in channels):
        return stream
    return replace(stream, carried={**stream.carried, "speakers": speakers_of(stream)})
