"""Starts the stages of a plan, notices when one dies, replaces it, and leaves nothing behind."""

import asyncio
import os
import shutil
from collections.abc import Awaitable, Coroutine, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import zmq.asyncio

from unsmear import processes
from unsmear.devices.rings import make_folder
from unsmear.errors import RunError, UnsmearError
from unsmear.nodes.core.settings import Settings
from unsmear.pipeline.planning.plan import Plan
from unsmear.pipeline.planning.stages import ABORT_SECONDS
from unsmear.pipeline.running.stage import Event, Stage
from unsmear.runtime.addresses import place_stages
from unsmear.runtime.launching import dismiss_spare_launcher
from unsmear.runtime.stage_handles import (
    InlineStage,
    OnEvent,
    P,
    ProcessStage,
    StageHandle,
    StageMethod,
)
from unsmear.runtime.stage_starters import ForkingStarter, Reports, SpawningStarter

T = TypeVar("T")


class StageLost(RunError):
    """The stage died before it answered, so the call may or may not have been carried out."""


class _Life:
    """One process's time behind a stage's handle."""

    def __init__(self) -> None:
        loop = asyncio.get_running_loop()
        #: Resolves to the cause.
        self.lost: asyncio.Future[str] = loop.create_future()
        self.forked, self.reaped = asyncio.Event(), asyncio.Event()


class Supervisor:
    def __init__(self, plan: Plan, context: zmq.asyncio.Context, on_event: OnEvent) -> None:
        self._plan, self._context, self.on_event = plan, context, on_event
        self._starter: ForkingStarter | SpawningStarter | None = None
        self._rings_folder = ""
        self.stages: list[StageHandle] = []
        #: Whether someone restarts a stage that is lost. Otherwise the run fails.
        self.restarting = False
        self._specs: list[dict[str, Any]] = []
        self._lives = {stage.name: _Life() for stage in plan.stages}
        self._up = {stage.name: asyncio.Event() for stage in plan.stages}
        for up in self._up.values():
            up.set()
        self._tasks: set[asyncio.Task[None]] = set()
        #: Resolves to the first thing that went wrong.
        self.failure: asyncio.Future[UnsmearError] = asyncio.get_running_loop().create_future()

    @property
    def first(self) -> StageHandle:
        """The stage that has the sources, and that marks changes in the stream."""
        return self.stages[0]

    async def launch(self) -> None:
        """Start every stage, with no nodes yet."""
        plan = self._plan
        specs = self._specs = [plan.stage_spec(stage, plan.settings) for stage in plan.stages]
        if plan.routes:
            self._place_rings(specs)
        if plan.options.placement == "inline":
            dismiss_spare_launcher()
            self.stages = [InlineStage(specs[0]["name"], self._note_event)]
        else:
            await self._launch(specs)

    async def build(self) -> None:
        settings = self._plan.settings
        builds = (
            stage.call(Stage.build, self.spec_of(i, settings))
            for i, stage in enumerate(self.stages)
        )
        await self.unless_failed(asyncio.gather(*builds))

    async def call(
        self, stage: StageHandle, method: StageMethod[P, T], /, *args: P.args, **named: P.kwargs
    ) -> T:
        """Waits for a stage that is being restarted, and asks the new one if the old one dies."""
        while True:
            try:
                return await self.call_once(stage, method, *args, **named)
            except StageLost:
                await self.unless_failed(self._up[stage.name].wait())

    async def call_once(
        self, stage: StageHandle, method: StageMethod[P, T], /, *args: P.args, **named: P.kwargs
    ) -> T:
        """For calls that cannot be repeated, or cannot wait: raises `StageLost` instead."""
        if not self.is_up(stage):
            raise StageLost(f"stage '{stage.name}' is being restarted; try again")
        return await self.unless_lost(stage, stage.call(method, *args, **named))

    async def unless_lost(self, stage: StageHandle, call: Awaitable[T]) -> T:
        """Wait for `call`, or raise `StageLost`. It may go to a stage that is not yet up."""
        lost = self._lives[stage.name].lost
        task: asyncio.Future[Any] = asyncio.ensure_future(call)
        try:
            await asyncio.wait([task, lost, self.failure], return_when=asyncio.FIRST_COMPLETED)
            if task.done() and not (lost.done() and (task.cancelled() or task.exception())):
                return task.result()
            if self.failure.done():
                raise self.failure.result()
            raise StageLost(f"stage '{stage.name}' {lost.result()}; try again")
        finally:
            task.cancel()
            task.add_done_callback(lambda done: done.cancelled() or done.exception())

    def is_up(self, stage: StageHandle) -> bool:
        return self._up[stage.name].is_set()

    def has_ended(self, stage: StageHandle) -> bool:
        return self._lives[stage.name].reaped.is_set()

    async def until_whole(self) -> None:
        while down := [up for up in self._up.values() if not up.is_set()]:
            await self.unless_failed(down[0].wait())

    async def until_lost(self, stage: StageHandle) -> str:
        return await self.unless_failed(asyncio.shield(self._lives[stage.name].lost))

    def lose(self, name: str, cause: str) -> None:
        if not self.restarting:
            self.fail(RunError(f"stage '{name}' {cause}"))
        elif not (lost := self._lives[name].lost).done():
            self._up[name].clear()
            lost.set_result(cause)

    async def renew(self, stage: Any) -> None:
        """Put a fresh, unbuilt process behind the handle of a stage that was lost."""
        if not isinstance(stage, ProcessStage):
            await self.unless_failed(stage.renew())
            self._lives[stage.name] = _Life()
            return
        assert self._starter
        self._starter.kill(stage)
        await self.unless_failed(self._lives[stage.name].reaped.wait())
        await stage.close()
        life = self._lives[stage.name] = _Life()
        self._starter.start(stage)
        stage.connect()
        await self.unless_failed(life.forked.wait())

    def spec_of(self, index: int, settings: Mapping[str, Settings]) -> dict[str, Any]:
        """The spec that a stage was built from, with other settings."""
        spec = self._specs[index]
        nodes = [
            {**node, "settings": settings[node["name"]].given()}
            if node["name"] in settings
            else node
            for node in spec["nodes"]
        ]
        return {**spec, "nodes": nodes}

    def progress_path(self, stage: StageHandle) -> str | None:
        return self._specs[self.stages.index(stage)].get("progress")

    def mark_up(self, stage: StageHandle) -> None:
        """A renewed stage is running, and can take calls."""
        if not self._lives[stage.name].lost.done():
            self._up[stage.name].set()

    async def unless_failed(self, work: Awaitable[T]) -> T:
        """Wait for `work`, but never for a stage that has died."""
        task: asyncio.Future[Any] = asyncio.ensure_future(work)
        try:
            await asyncio.wait([task, self.failure], return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                return task.result()
            raise self.failure.result()
        finally:
            task.cancel()
            task.add_done_callback(lambda done: done.cancelled() or done.exception())

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Do `work` in the background. If it fails, so does the run."""

        def finish(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                self.fail(RunError(str(error) or repr(error)))

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(finish)

    def fail(self, error: UnsmearError) -> None:
        if not self.failure.done():
            self.failure.set_result(error)

    async def close(self) -> None:
        self.fail(RunError("the run has ended"))
        if isinstance(self._starter, SpawningStarter):  # no launcher will have them close files
            aborts = (s.call(Stage.abort) for s in self.stages if not self.has_ended(s))
            with suppress(TimeoutError):
                await asyncio.wait_for(
                    asyncio.gather(*aborts, return_exceptions=True), ABORT_SECONDS + 0.5
                )
        for stage in self.stages:
            await stage.close()
        if self._starter:
            await self._starter.close(ABORT_SECONDS)
            shutil.rmtree(self._starter.folder, ignore_errors=True)
        shutil.rmtree(self._rings_folder, ignore_errors=True)

    def _place_rings(self, specs: list[dict[str, Any]]) -> None:
        """Each run of a plan has rings of its own."""
        self._rings_folder = make_folder()
        for spec in specs:
            routes = [spec["pacer"], *(node["ports"]["resource"] for node in spec["nodes"])]
            for route in filter(None, routes):
                route["path"] = os.path.join(self._rings_folder, route["path"])
                route["kept"] = self._plan.restartable

    async def _launch(self, specs: list[dict[str, Any]]) -> None:
        reports = Reports(self._note_start, self._note_end, lambda why: self.fail(RunError(why)))
        kind = ForkingStarter if processes.CAN_FORK else SpawningStarter
        starter = kind(reports, self._rings_folder)
        await starter.open()
        self._starter, folder = starter, starter.folder
        self.stages = place_stages(self._plan, specs, folder, self._context, self._note_event)
        if isinstance(starter, ForkingStarter) and specs[1:]:
            starter.preload(specs)
        for index, stage in enumerate(self.stages):
            if isinstance(stage, ProcessStage):
                specs[index]["progress"] = os.path.join(folder, f"{index}.progress")
                starter.start(stage)

    def _note_start(self, name: str, pid: int) -> None:
        next(stage for stage in self.stages if stage.name == name).pid = pid
        self._lives[name].forked.set()

    def _note_end(self, name: str, cause: str) -> None:
        self._lives[name].reaped.set()
        self.lose(name, cause)

    def _note_event(self, stage: str, event: Event, details: dict[str, Any]) -> None:
        if event == "failed":
            self.fail(RunError(f"stage '{stage}' failed: {details['cause']}"))
        elif event == "lost":
            self.lose(stage, details["cause"])
        else:
            self.on_event(stage, event, details)
