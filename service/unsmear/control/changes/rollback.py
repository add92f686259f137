"""Taking back a change after which a stage fails, or kept state that cannot start."""

from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from unsmear.control.changes.history import History
from unsmear.control.changes.timeline import Pending, is_costly
from unsmear.control.controller import Controller, Feature
from unsmear.control.persistence.journal import Journal
from unsmear.errors import InputError, RunError
from unsmear.nodes.core.settings import Settings
from unsmear.pipeline.planning.plan import Change
from unsmear.pipeline.running.chain import SUSPECT_SECONDS
from unsmear.pipeline.running.stage import Event, Stage

MAX_SUSPECTS = 16


@dataclass(eq=False)
class _Suspect:
    entry: Pending
    #: By node, the settings that it replaced.
    before: Mapping[str, Settings]
    is_kept_state: bool = False


class Rollback(Feature):
    """The latest live change to a stage is the suspect. If it fails again, the one before is."""

    events = ("change_failed", "overloaded")

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._suspects: deque[_Suspect] = deque(maxlen=MAX_SUSPECTS)
        self._taken_back: deque[dict[str, Any]] = deque(maxlen=MAX_SUSPECTS)
        controller.recovery.blame = self._blame

    async def before_build(self) -> None:
        """Kept settings are tried first, since no change can be made to a run that cannot start."""
        if not self.plan.options.state_dir:
            return
        journal = self.controller.feature(Journal)
        written, kept = journal.store.as_written.settings, self._kept()
        for index, stage in enumerate(self.supervisor.stages):
            nodes = {
                name: {
                    "settings": kept[name].given(),
                    "costly": self.plan.live
                    and is_costly(self.plan.nodes[name], written[name], kept[name]),
                }
                for name in self.plan.stages[index].nodes
                if name in kept
            }
            if nodes:
                spec = self.supervisor.spec_of(index, written)
                trial = self.supervisor.call(stage, Stage.try_settings, spec, nodes)
                try:
                    causes = await trial
                except RunError as error:  # the stage has died, so this run cannot go on
                    if self.supervisor.has_ended(stage):
                        await journal.set_aside(dict.fromkeys(nodes, str(error)))
                    raise
                await journal.set_aside(causes)

    async def start(self) -> None:
        if not (self.plan.options.state_dir and (kept := self._kept())):
            return
        written = self.controller.feature(Journal).store.as_written.settings
        for stage, planned in zip(self.supervisor.stages, self.plan.stages, strict=True):
            if names := [name for name in planned.nodes if name in kept]:
                change = Change(0, 0, {name: {} for name in names}, {n: kept[n] for n in names})
                entry = Pending(change, ticket := self.timeline.new_ticket(), -ticket)
                self._suspects.append(_Suspect(entry, {n: written[n] for n in names}, True))
                nodes = {name: {"settings": written[name].given()} for name in names}
                await self.supervisor.call(stage, Stage.guard, ticket, nodes)

    def on_applied(self, entry: Pending, before: Mapping[str, Settings]) -> None:
        if entry.is_live and not entry.restores:
            self._suspects.append(_Suspect(entry, before))

    def on_event(self, stage: str, event: Event, details: dict[str, Any]) -> None:
        if event == "overloaded":
            cause = f"stage '{stage}' needed {details['load']:.3g} s for each second of signal"
            self._blame(stage, cause, details["position"])
        else:
            self.supervisor.spawn(self._after_fallback(details["ticket"], details["cause"]))

    def status(self) -> dict[str, Any]:
        return {"taken_back": list(self._taken_back)}

    def _kept(self) -> dict[str, Settings]:
        store = self.controller.feature(Journal).store
        return {name: self.plan.settings[name] for name in store.restored.state.values}

    async def _after_fallback(self, ticket: int, cause: str) -> None:
        for entry in self.timeline.pending:
            if entry.ticket == ticket:
                entry.failure = f"was taken back: {cause}"
        async with self.timeline.standing_still():  # its commit may not have finished
            self._force(lambda entry: entry.ticket == ticket)
            for suspect in list(self._suspects):
                if suspect.entry.ticket == ticket:
                    self._convict(suspect, cause)

    def _blame(self, stage: str, cause: str, position: int) -> bool:
        names = {*next(each for each in self.plan.stages if each.name == stage).nodes}
        since = position - SUSPECT_SECONDS * self.plan.rate

        def is_suspect(entry: Pending) -> bool:
            is_recent = since <= entry.change.at < position
            return is_recent and not entry.restores and bool(names & entry.change.settings.keys())

        if names & self.controller.recovery.overrides.keys():
            return False  # one is being taken back already
        self._force(lambda entry: entry.is_live and is_suspect(entry))
        for suspect in reversed(self._suspects):
            if is_suspect(suspect.entry):
                self._convict(suspect, cause)
                return True
        return False

    def _force(self, chosen: Callable[[Pending], bool]) -> None:
        """Count as applied the changes that have begun but not reached the last stage."""
        for entry in [entry for entry in self.timeline.pending if entry.ticket and chosen(entry)]:
            self.timeline.note_applied([entry.ticket or 0], entry.change.at)
            self.supervisor.spawn(self.timeline.prepare_ahead())

    def _convict(self, suspect: _Suspect, cause: str) -> None:
        self._suspects.remove(suspect)
        suspect.entry.failure = f"was taken back: {cause}"
        self.controller.recovery.overrides.update(suspect.before)
        self.supervisor.spawn(self._take_back(suspect, cause))

    async def _take_back(self, suspect: _Suspect, cause: str) -> None:
        entry, values = suspect.entry, {}
        for name, before in suspect.before.items():
            if keys := before.differences(entry.change.settings[name]):
                values[name] = before.as_change(keys)
        try:
            if suspect.is_kept_state:
                where = await self.controller.feature(Journal).copy_aside()
                text = f"state_dir: what was kept of {', '.join(values)} is set aside in {where}"
            else:
                text = f"revision {entry.revision} was taken back"
                self._taken_back.append({"revision": entry.revision, "cause": cause})
            self.controller.tell(f"{text}, since {cause}")
            with suppress(RunError):  # the stream has ended
                if values:
                    back = await self.controller.feature(History).take_back(
                        entry.revision or 0, values
                    )
                    await self.supervisor.unless_failed(back.applied.wait())
        except InputError as error:
            raise RunError(
                f"{cause}, and the change before that cannot be undone: {error}"
            ) from None
        finally:
            for name in suspect.before:
                self.controller.recovery.overrides.pop(name, None)
