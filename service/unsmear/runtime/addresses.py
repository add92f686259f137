"""Where each stage runs, and the endpoints that join it to the others."""

from itertools import pairwise
from typing import Any

import zmq.asyncio

from unsmear.pipeline.planning.plan import Plan
from unsmear.runtime.hosts.reliable_link import new_token
from unsmear.runtime.hosts.remote_stage import RemoteStage
from unsmear.runtime.stage_handles import OnEvent, ProcessStage, StageHandle


def place_stages(
    plan: Plan,
    specs: list[dict[str, Any]],
    folder: str,
    context: zmq.asyncio.Context,
    on_event: OnEvent,
) -> list[StageHandle]:
    """Put each spec's links in it, and give a handle on each stage. `folder` is private."""
    base = f"ipc://{folder}/"
    remote = [plan.options.stages.get(spec["name"]) for spec in specs]
    handles: list[StageHandle] = []
    for index, spec in enumerate(specs):
        spec.update(input=f"{base}{index}.frames", output=f"{base}{index + 1}.frames")
        if remote[index]:
            handles.append(RemoteStage(spec["name"], plan, on_event))
        else:
            handles.append(ProcessStage(spec["name"], f"{base}{index}.calls", context, on_event))
    for index, (sender, receiver) in enumerate(pairwise(remote)):
        # Only a stage with an address listens: the receiver if it has one, else the sender.
        if listener := receiver or sender:
            link = {"token": new_token().hex(), "keys": None, "address": None}
            connects = {**link, "keys": plan.options.keys, "address": listener.address}
            specs[index]["output"] = connects if receiver else link
            specs[index + 1]["input"] = link if receiver else connects
    return handles
