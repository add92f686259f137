"""Keeps the stages of a live pipeline going: watches them, checkpoints them, restarts them."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from unsmear import processes
from unsmear.control.changes.timeline import ChangeListener, Pending, Snapshot, Timeline, part_of
from unsmear.errors import RunError
from unsmear.nodes.core.crossfade import MAX_VOICES
from unsmear.nodes.core.settings import Settings
from unsmear.pipeline.planning.plan import Plan
from unsmear.pipeline.running.progress import BEGUN, DONE, open_progress
from unsmear.pipeline.running.stage import Stage
from unsmear.runtime.hang_detection import LOOK_SECONDS, Watchdog
from unsmear.runtime.stage_handles import ProcessStage, StageHandle
from unsmear.runtime.supervisor import StageLost, Supervisor

CHECKPOINT_SECONDS = 0.5
#: Large states are copied less often, to take no more than this share of the stream's time.
CHECKPOINT_SHARE = 0.01
#: A crash loop is this many deaths in a row, each within so many seconds of running. A signal
#: from outside says less about the stage than a crash or a stuck node does.
OWN_FAULT_LOOP = 5, 10.0
SIGNALLED_LOOP = 10, 0.5
_FROM_OUTSIDE = ("was killed by SIGKILL", "was stopped by a signal", "was ended", "at tcp:")


class Recovery(ChangeListener):
    def __init__(self, plan: Plan, supervisor: Supervisor, timeline: Timeline) -> None:
        self._plan, self._supervisor, self._timeline = plan, supervisor, timeline
        #: The run has been told to stop, so a new first stage must be told too.
        self.stopping = False
        self.restarts: Counter[str] = Counter()
        #: By stage: how many gaps it has seen, and the source samples in them.
        self.gaps: Counter[str] = Counter()
        self.gap_samples: Counter[str] = Counter()
        #: Where the stream ends, once the sources have ended and a tail follows.
        self.end: int | None = None
        self._checkpoints: dict[str, dict[str, Any]] = {}
        #: By stage that has finished, its last position.
        self.finished: dict[str, int] = {}
        self._deaths: Counter[str] = Counter()
        #: Given a stage, how it failed and where. True if a change is taken back for that.
        self.blame: Callable[[str, str, int], bool] = lambda *_: False
        #: By node, the settings to restart with while a change to it is being taken back.
        self.overrides: dict[str, Settings] = {}
        #: By node: the settings that its latest fades began from, then each of those changes.
        self._fades: dict[str, list[dict[str, Any]]] = {}
        #: By stage on another host, where it was when it last answered.
        self._positions: dict[str, int] = {}

    def begin(self) -> None:
        """From now on, a stage that is lost is restarted."""
        if self._plan.restartable:
            self._supervisor.restarting = True
            for index in range(len(self._plan.stages)):
                self._supervisor.spawn(self._supervise(index))

    def on_applied(self, entry: Pending, before: Mapping[str, Settings]) -> None:
        at, fade = entry.change.at, entry.change.fade
        for name, settings in entry.change.settings.items():
            node, steps = self._plan.nodes[name], self._fades.pop(name, [])
            if fade and node.kind.role != "sink" and not node.kind.engine_class.waits():
                if not steps or steps[-1]["at"] + steps[-1]["fade"] <= at:
                    steps = [{"settings": before[name], "at": at, "fade": 0}]
                steps.append({"settings": settings, "at": at, "fade": fade})
                self._fades[name] = steps[-2 * MAX_VOICES :]

    def note_gap(self, stage: str, count: int) -> None:
        self.gaps[stage] += 1
        self.gap_samples[stage] += count

    def figures(self, stage: str) -> dict[str, int]:
        return {
            "restarts": self.restarts[stage],
            "gaps": self.gaps[stage],
            "gap_samples": self.gap_samples[stage],
        }

    async def _supervise(self, index: int) -> None:
        """Each turn is the life of one process."""
        supervisor, cause = self._supervisor, None
        stage = supervisor.stages[index]
        while True:
            tasks, began = [asyncio.create_task(self._look_for_hangs(stage))], math.inf
            try:
                with suppress(StageLost):
                    if cause:
                        await self._restart(index)
                        self.restarts[stage.name] += 1
                        supervisor.on_event(stage.name, "restarted", {"cause": cause})
                    began = time.monotonic()
                    tasks.append(asyncio.create_task(self._checkpoint(stage)))
                    tasks.append(asyncio.create_task(self._resend_last_frame(index)))
                cause = await supervisor.until_lost(stage)
            finally:
                for task in tasks:
                    task.cancel()
            if cause.startswith(_FROM_OUTSIDE) or not await self._is_blamed(stage, cause):
                self._count_death(stage.name, cause, time.monotonic() - began)
            await supervisor.renew(stage)

    async def _is_blamed(self, stage: StageHandle, cause: str) -> bool:
        begun = open_progress(self._supervisor.progress_path(stage))[BEGUN]
        position = max(begun, self._positions.get(stage.name, 0))
        async with self._timeline.standing_still():  # a commit that it died in ends first
            return self.blame(stage.name, f"stage '{stage.name}' {cause}", position)

    def _count_death(self, name: str, cause: str, lived: float) -> None:
        limit, healthy = SIGNALLED_LOOP if cause.startswith(_FROM_OUTSIDE) else OWN_FAULT_LOOP
        self._deaths[name] = self._deaths[name] + 1 if lived < healthy else 1
        if self._deaths[name] >= limit:
            raise RunError(
                f"stage '{name}' is in a crash loop: it died {self._deaths[name]} times in a row "
                f"soon after starting, and last {cause}; check its nodes and the machine's memory"
            )

    async def _restart(self, index: int) -> None:
        supervisor, timeline = self._supervisor, self._timeline
        stage = supervisor.stages[index]
        checkpoint = self._checkpoints.get(stage.name)
        reached = await self._reached_after(index) if index == 0 else 0

        async def rebuild(state: Snapshot) -> None:
            await stage.call(
                Stage.build, supervisor.spec_of(index, state.settings | self.overrides)
            )
            for entry in state.prepared:
                if nodes := part_of(entry.change, self._plan.stages[index]):
                    await stage.call(
                        Stage.prepare, entry.ticket or 0, nodes, entry.change.fade, entry.is_live
                    )
            if index == 0:
                tickets = [(entry.change.at, entry.ticket or 0) for entry in state.prepared]
                await stage.call(Stage.mark_schedule, tickets, state.hold)
            finished = self.finished.get(stage.name)
            await stage.call(Stage.resume, checkpoint, changed, reached, self.end, finished)
            if fades and finished is None:
                await stage.call(Stage.resume_fades, fades)
            if index == 0 and self.stopping:
                await stage.call(Stage.stop)
            await stage.call(Stage.start_stream)

        async with timeline.standing_still() as state:
            changed = timeline.changed_since(checkpoint["position"] if checkpoint else 0)
            done = open_progress(supervisor.progress_path(stage))[DONE]
            fades = {
                name: [{**step, "settings": step["settings"].given()} for step in steps]
                for name in self._plan.stages[index].nodes
                if (steps := self._fades.get(name)) and name not in self.overrides
                if steps[-1]["at"] + steps[-1]["fade"] > done
            }
            await supervisor.unless_lost(stage, rebuild(state))
            supervisor.mark_up(stage)
        # An idle source sends no frame by itself, and it takes one to measure the gap.
        supervisor.spawn(supervisor.call(supervisor.first, Stage.send_frame_soon))

    async def _reached_after(self, index: int) -> int:
        """How far the next stage has got. A stage on another host keeps no record of its own."""
        for stage in self._supervisor.stages[index + 1 : index + 2]:
            with suppress(RunError, TimeoutError):
                async with asyncio.timeout(2 * LOOK_SECONDS):
                    return await self._supervisor.call_once(stage, Stage.position)
        return 0

    async def _checkpoint(self, stage: StageHandle) -> None:
        while stage.name not in self.finished:
            seconds = 0.0
            with suppress(RunError):
                if saved := await self._supervisor.call_once(stage, Stage.checkpoint):
                    self._checkpoints[stage.name], seconds = saved, saved["seconds"]
            await asyncio.sleep(max(0, seconds / CHECKPOINT_SHARE - CHECKPOINT_SECONDS / 2))
            await _next_tick(CHECKPOINT_SECONDS)

    async def _resend_last_frame(self, index: int) -> None:
        """The last frame can be lost like any other, so it is sent until it has arrived."""
        stage, later = self._supervisor.stages[index], self._plan.stages[index + 1 :]
        while later:
            await _next_tick(2 * LOOK_SECONDS)
            done, next_done = stage.name in self.finished, later[0].name in self.finished
            with suppress(RunError):
                if done and not next_done:
                    await self._supervisor.call_once(stage, Stage.send_frame_soon)
                elif next_done and not done and index == 0:  # it died just after its last frame
                    await self._supervisor.call_once(stage, Stage.stop)

    async def _look_for_hangs(self, stage: StageHandle) -> None:
        is_local = isinstance(stage, ProcessStage)
        watch = Watchdog(
            stage.pid if is_local else None, self._plan.options.block / self._plan.rate
        )
        progress, done = open_progress(self._supervisor.progress_path(stage)), None
        has_answered = processes.CAN_FORK  # a spawned stage takes seconds to load
        asking: asyncio.Task[dict[str, Any]] | None = None
        try:
            while True:
                await _next_tick(LOOK_SECONDS)
                heartbeat = None
                if asking and asking.done():
                    heartbeat, asking = None if asking.exception() else asking.result(), None
                    has_answered = True
                    if heartbeat:
                        self._positions[stage.name] = heartbeat["begun"]
                before, done = done, progress[DONE]
                if done != before:  # asking a stage that moves would only hold up its samples
                    watch.clear()
                    continue
                # Silence from another host is a cut link, which its handle deals with.
                is_slow = stage.is_building or not has_answered
                if (is_local or heartbeat) and (how := watch.look(heartbeat, is_slow)):
                    self._supervisor.lose(stage.name, how)
                    return
                asking = asking or asyncio.create_task(stage.call(Stage.heartbeat))
        finally:
            if asking:
                asking.cancel()


async def _next_tick(seconds: float) -> None:
    """Checks of all stages fall together, so that few blocks meet one."""
    await asyncio.sleep(seconds - time.monotonic() % seconds)
