"""The state of the links between stages, for `status` and for whoever started the run."""

import logging
from typing import Any

from unsmear.control.controller import Controller, Feature
from unsmear.pipeline.running.stage import Event

_NEWS = {
    "waiting": "waiting for {stage}; start `unsmear stage` there, with the same keys",
    "busy": "waiting for {stage}, which is serving another run",
    "cut": "{stage} does not answer; the stream waits for it",
    "up": "{stage} has answered",
}

# Unless a program has set logging up, Python prints warnings to standard error.
_log = logging.getLogger("unsmear")


class Hosts(Feature):
    events = ("link", "link_damaged")

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._states = dict.fromkeys(self.plan.options.stages, "new")
        self._damaged = self._cuts = 0

    def on_event(self, stage: str, event: Event, details: dict[str, Any]) -> None:
        if event == "link_damaged":
            self._damaged += details["count"]
        else:
            before, state = self._states[stage], details["state"]
            self._states[stage] = state
            self._cuts += state == "cut"
            if state in _NEWS and (state != "up" or before not in ("new", "up")):
                place = f"stage '{stage}' at {self.plan.options.stages[stage].address}"
                _log.warning("notice: %s", _NEWS[state].format(stage=place))

    def status(self) -> dict[str, Any]:
        waiting = [name for name, state in self._states.items() if state != "up"]
        return {"links": {"damaged": self._damaged, "cuts": self._cuts, "waiting_for": waiting}}
