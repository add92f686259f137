"""How many frames go in a message, and how many messages may wait on a link."""

import math
from collections.abc import Mapping
from typing import Any

# An unpaced run sends about this many values in a message, to spread the cost of the hop.
BATCH_VALUES = 16384
BATCH_FRAMES = 64
# Few messages wait on a link, so a slow stage holds the source back and memory stays bounded.
HIGH_WATER_MARK = 4
# A reader wakes ZeroMQ's thread each time it has taken half that mark, which delays the block in
# hand. So a live run has up to this many times the messages, each as many times shorter.
LIVE_SPLIT = 4


def frames_in_a_message(spec: Mapping[str, Any]) -> int:
    return 1 if spec["paced"] else _full_batch(spec) // _split(spec)


def high_water_mark(spec: Mapping[str, Any]) -> int:
    return HIGH_WATER_MARK * _split(spec)


def _split(spec: Mapping[str, Any]) -> int:
    return min(LIVE_SPLIT, _full_batch(spec)) if spec.get("restartable") else 1


def _full_batch(spec: Mapping[str, Any]) -> int:
    streams = spec["streams"].values()
    values = sum(s["channels"] * s["rate"] / spec["rate"] for s in streams) / len(streams)
    return min(BATCH_FRAMES, math.ceil(BATCH_VALUES / (values * spec["block"])))
