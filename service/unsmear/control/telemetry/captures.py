"""Samples taken from several nodes of a running pipeline, all from the same source sample."""

import asyncio
import math
from contextlib import suppress
from typing import Any

from pydantic import Field, field_validator

from unsmear.control.controller import Controller, Feature
from unsmear.errors import RunError, UnsmearError, bad_setting
from unsmear.nodes.core.settings import Settings, fixed
from unsmear.nodes.core.values import Context, Samples
from unsmear.pipeline.running.stage import Event, Stage

MAX_VALUES = 2**22
MAX_AT_ONCE = 8


class CaptureRequest(Settings):
    nodes: list[str] = Field(min_length=1, max_length=16, description="the nodes to listen to")
    length: Samples = fixed(..., "how many of the source's samples, or a time", ge=1)

    @field_validator("nodes", mode="before")
    @classmethod
    def _one_or_many(cls, nodes: Any) -> Any:
        return [nodes] if isinstance(nodes, str) else nodes


class Captures(Feature):
    methods = ("capture",)
    events = ("captured", "gap", "restarted")

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        #: By ticket and stage, whether its part of a capture is complete.
        self._full: dict[int, dict[str, asyncio.Event]] = {}
        self._broken: set[int] = set()

    async def capture(self, nodes: Any, length: Any) -> dict[str, Any]:
        """`at`, and by node its `rates` and its `samples`: one column if it has one channel."""
        plan, supervisor, timeline = self.plan, self.supervisor, self.timeline
        request = CaptureRequest.from_values({"nodes": nodes, "length": length}, Context(plan.rate))
        nodes, length = request.nodes, request.length
        await self.controller.until_running()
        await supervisor.until_whole()
        streams = {name: plan.node(name, "nodes").ports.output for name in nodes}
        counts = {name: math.ceil(length * s.rate / plan.rate) for name, s in streams.items()}
        if (values := sum(counts[name] * s.channels for name, s in streams.items())) > MAX_VALUES:
            remedy = f"use at most {length * MAX_VALUES // values:,} samples"
            raise bad_setting("length", f"a capture holds at most {MAX_VALUES:,} values; {remedy}")
        if len(self._full) >= MAX_AT_ONCE:
            raise RunError(f"{MAX_AT_ONCE} captures are under way; wait for one to end")
        wanted = {
            stage: own
            for planned, stage in zip(plan.stages, supervisor.stages, strict=True)
            if (own := {name: counts[name] for name in planned.nodes if name in counts})
        }
        ticket, samples = timeline.new_ticket(), {}
        full = self._full[ticket] = {stage.name: asyncio.Event() for stage in wanted}
        try:
            for stage, own in wanted.items():
                await supervisor.call_once(stage, Stage.expect_capture, ticket, own)
            at = await timeline.mark(ticket)
            for stage in wanted:
                await supervisor.unless_failed(full[stage.name].wait())
                if ticket in self._broken:
                    raise RunError("the stream broke during the capture; try again")
                samples.update(await supervisor.call_once(stage, Stage.end_capture, ticket))
        except BaseException:
            for stage in wanted:
                with suppress(UnsmearError):
                    await supervisor.call_once(stage, Stage.discard, [ticket])
            raise
        finally:
            del self._full[ticket]
            self._broken.discard(ticket)
        return {
            "at": at,
            "rates": {name: stream.rate for name, stream in streams.items()},
            "samples": {
                name: samples[name][:, 0] if stream.channels == 1 else samples[name]
                for name, stream in streams.items()
            },
        }

    def on_event(self, stage: str, event: Event, details: dict[str, Any]) -> None:
        if event == "captured" and details["ticket"] in self._full:
            self._full[details["ticket"]][stage].set()
        elif event in ("gap", "restarted"):
            self._broken.update(self._full)
            for full in self._full.values():
                for each in full.values():
                    each.set()
