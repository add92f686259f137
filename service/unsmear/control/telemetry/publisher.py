"""Metrics, events and samples for whoever subscribes, and no work while nobody does."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import Field, field_validator

from unsmear.control.changes.timeline import Pending
from unsmear.control.controller import Controller, Feature
from unsmear.control.telemetry.samples import SampleFeed
from unsmear.control.telemetry.topics import EVENT, METRICS, samples_topic
from unsmear.control.telemetry.xpub_socket import Publisher, endpoint_beside
from unsmear.errors import InputError, UnsmearError
from unsmear.nodes.core.settings import Settings, fixed
from unsmear.nodes.core.values import Context
from unsmear.pipeline.running.stage import Event

METRICS_SECONDS = 0.25
#: However fast subscribers come and go, the stages are asked no more often than this.
LEAST_METRICS_SECONDS = 0.05
LEASE_SECONDS = 10.0
#: The events of stages that are passed on, and which of their details.
STAGE_EVENTS = {"restarted": ("cause",), "gap": ("at", "count"), "notice": ("text",)}


class ListenRequest(Settings):
    nodes: list[str] = Field(min_length=1, max_length=16, description="the nodes to listen to")
    seconds: float = fixed(LEASE_SECONDS, "how long the lease lasts", gt=0, le=3600)

    @field_validator("nodes", mode="before")
    @classmethod
    def _one_or_many(cls, nodes: Any) -> Any:
        return [nodes] if isinstance(nodes, str) else nodes


class Telemetry(Feature):
    methods = ("listen",)
    events = ("state", "designed", "restarted", "gap", "notice")

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._publisher = Publisher([METRICS, EVENT, *map(samples_topic, self.plan.nodes)])
        self._feed = SampleFeed(self.plan, self.supervisor, self._publisher)
        self._tasks: list[asyncio.Task[None]] = []
        self._state = controller.state
        self._faults: set[tuple[str | None, str]] = set()

    async def open(self) -> None:
        controller, control = self.controller, self.plan.options.control
        if control is None:
            return
        endpoint = control.telemetry or endpoint_beside(control.endpoint)
        self._publisher.bind(controller.context, endpoint, self.plan.options)
        jobs = self._publisher.follow_subscriptions(), self._report_often(), self._feed_samples()
        self._tasks = [asyncio.create_task(job) for job in jobs]

    async def close(self, error: BaseException | None) -> None:
        for task in self._tasks:
            task.cancel()
        try:
            await asyncio.gather(*self._tasks, return_exceptions=True)
            if self._is_watched:
                status = self.controller.last_status()
                self._report(status)
                cause = None if error is None else str(error) or repr(error)
                self._announce(
                    "ended", state=status["state"], position=status["position"], cause=cause
                )
        finally:
            self._publisher.close()

    def status(self) -> dict[str, Any]:
        endpoint = self._publisher.endpoint
        return {"telemetry": endpoint, "run_id": endpoint and self._publisher.run_id}

    async def listen(self, nodes: Any, seconds: Any = LEASE_SECONDS) -> dict[str, Any]:
        """Publish the samples of `nodes` for the next `seconds`."""
        request = ListenRequest.from_values(
            {"nodes": nodes, "seconds": seconds}, Context(self.plan.rate)
        )
        for name in request.nodes:
            self.plan.node(name, "nodes")
        if self.plan.options.control is None:
            raise InputError("listen needs the telemetry socket; give the pipeline a `control` key")
        self._feed.lease(request.nodes, request.seconds)
        topics = {name: samples_topic(name).decode() for name in request.nodes}
        return {"topics": topics, "seconds": request.seconds}

    def on_applied(self, entry: Pending, before: Mapping[str, Settings]) -> None:
        change = entry.change
        keys = {name: list(values) for name, values in change.values.items()}
        self._announce("applied", revision=entry.revision, at=change.at, changed=keys)

    async def on_cancel(self, entry: Pending) -> None:
        self._announce("cancelled", revision=entry.revision, at=entry.change.at)

    def on_event(self, stage: str, event: Event, details: dict[str, Any]) -> None:
        if event == "state":
            self._note_state()
        elif event == "designed":
            self._announce(event, **details)
        else:
            self._announce(event, stage=stage, **{k: details.get(k) for k in STAGE_EVENTS[event]})

    @property
    def _is_watched(self) -> bool:
        return not self._publisher.wanted.isdisjoint((METRICS, EVENT))

    async def _feed_samples(self) -> None:
        with suppress(UnsmearError):
            await self.controller.until_running()
            await self._feed.run()

    async def _report_often(self) -> None:
        joined = self._publisher.joined
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(joined.wait(), METRICS_SECONDS - LEAST_METRICS_SECONDS)
            joined.clear()
            if self._is_watched:
                self._report(await self.controller.status())
            await asyncio.sleep(LEAST_METRICS_SECONDS)

    def _report(self, status: dict[str, Any]) -> None:
        self._note_state()
        self._publisher.send(METRICS, {"time": time.time(), "status": status})
        if EVENT not in self._publisher.wanted:
            return
        counts: dict[tuple[str | None, str], int] = {
            (name, counter): count
            for name, node in status["nodes"].items()
            for counter, count in node["counters"].items()
        }
        summed = {counter for _, counter in counts}
        counts.update({(None, c): n for c, n in status["counters"].items() if c not in summed})
        for (node, counter), count in counts.items():
            if count and (node, counter) not in self._faults:
                self._faults.add((node, counter))
                self._announce("fault", node=node, counter=counter, count=count)

    def _note_state(self) -> None:
        if self._state != self.controller.state:
            self._state = self.controller.state
            self._announce("state", state=self._state)

    def _announce(self, event: str, /, **details: Any) -> None:
        self._note_state()
        self._publisher.send(EVENT, {"event": event, "time": time.time(), **details})
