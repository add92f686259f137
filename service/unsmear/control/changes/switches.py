"""The control methods `bypass` and `reset`: short ways to write two kinds of change."""

from typing import Any

from unsmear.control.changes.history import History
from unsmear.control.controller import Feature
from unsmear.errors import InputError, bad_setting, shown


class Switches(Feature):
    methods = ("bypass", "reset")

    async def bypass(
        self, node: Any, on: Any = True, at: Any = None, fade: Any = None, if_revision: Any = None
    ) -> dict[str, Any]:
        self._check(node, "bypass")
        if not isinstance(on, bool):
            raise bad_setting("on", f"{shown(on)} is not allowed; use true or false")
        return await self.controller.set({node: {"bypass": on}}, at, fade, if_revision)

    async def reset(
        self, node: Any = None, at: Any = None, fade: Any = None, if_revision: Any = None
    ) -> dict[str, Any]:
        if node is None:
            nodes = self.plan.nodes
            names = [name for name, n in nodes.items() if not n.kind.why_not("reset", n.ports)]
        else:
            self._check(node, "reset")
            names = [node]
        if not names:
            raise InputError("there is nothing to reset: no node processes the signal")
        history, settings = self.controller.feature(History), self.timeline.settings
        changes = {n: {"reset": True, **history.unlearnt(n, settings[n])} for n in names}
        return {**await self.controller.set(changes, at, fade, if_revision), "nodes": names}

    def _check(self, name: Any, switch: str) -> None:
        node = self.plan.node(name, "node")
        if reason := node.kind.why_not(switch, node.ports):
            raise InputError(f"cannot {switch} '{name}': {reason}")
