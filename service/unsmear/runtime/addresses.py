"""Where each stage runs, and the endpoints that join it to the others."""

import os
import random
import socket
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import zmq.asyncio

from unsmear.pipeline.planning.plan import Plan
from unsmear.runtime.hosts.reliable_link import new_token
from unsmear.runtime.hosts.remote_stage import RemoteStage
from unsmear.runtime.stage_handles import OnEvent, ProcessStage, StageHandle

# A Unix socket's whole path must fit in about 100 bytes.
MAX_FOLDER_BYTES = 85


def place_stages(
    plan: Plan,
    specs: list[dict[str, Any]],
    folder: str,
    context: zmq.asyncio.Context,
    on_event: OnEvent,
) -> list[StageHandle]:
    """Put each spec's links in it, and give a handle on each stage. `folder` is private."""
    # Any user of the machine can reach a TCP port, so those are closed to all but this run's key.
    has_ipc = zmq.has("ipc") and os.name == "posix" and len(os.fsencode(folder)) <= MAX_FOLDER_BYTES
    names = [f"{index}.{use}" for index in range(len(specs)) for use in ("frames", "calls")]
    endpoints = (
        {name: f"ipc://{folder}/{name}" for name in names} if has_ipc else free_endpoints(names)
    )
    key = None if has_ipc else zmq.curve_keypair()[1].decode()
    remote = [plan.options.stages.get(spec["name"]) for spec in specs]
    handles: list[StageHandle] = []
    for index, spec in enumerate(specs):
        name, output = spec["name"], endpoints.get(f"{index + 1}.frames", "")
        spec.update(input=endpoints[f"{index}.frames"], output=output)
        if remote[index]:
            handles.append(RemoteStage(name, plan, on_event))
        else:
            spec["key"] = key
            handles.append(ProcessStage(name, endpoints[f"{index}.calls"], key, context, on_event))
    for index, (sender, receiver) in enumerate(pairwise(remote)):
        # Only a stage with an address listens: the receiver if it has one, else the sender.
        if listener := receiver or sender:
            link = {"token": new_token().hex(), "keys": None, "address": None}
            connects = {**link, "keys": plan.options.keys, "address": listener.address}
            specs[index]["output"] = connects if receiver else link
            specs[index + 1]["input"] = link if receiver else connects
    return handles


def free_endpoints(names: Sequence[str]) -> dict[str, str]:
    """On loopback, below the ports that the system hands out: those may go at any moment."""
    ports = iter(random.SystemRandom().sample(range(16384, 32768), 1024))
    found = {}
    for name in names:
        while name not in found:
            with suppress(OSError), socket.create_server(("127.0.0.1", port := next(ports))):
                found[name] = f"tcp://127.0.0.1:{port}"
    return found
