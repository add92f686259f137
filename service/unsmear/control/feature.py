"""The base of each part of the controller that is not needed just to move samples."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from unsmear.nodes.core.settings import Settings

if TYPE_CHECKING:
    from unsmear.control.changes.timeline import Pending
    from unsmear.control.controller import Controller


class Feature:
    """Every hook runs on the controller's event loop, and must not hold it up."""

    #: The coroutines that become control methods of the same names.
    methods: ClassVar[tuple[str, ...]] = ()

    def __init__(self, controller: "Controller") -> None:
        self.controller, self.plan = controller, controller.plan

    async def open(self) -> None:
        """Before any stage starts. An `InputError` here leaves every output untouched."""

    async def start(self) -> None:
        """Every node is built; the sinks are about to open."""

    async def close(self, error: BaseException | None) -> None:
        """Every stage has gone. Called even if `open` was not."""

    async def before_commit(self, changes: Mapping[str, Any]) -> None:
        """A live change has been asked for, and nothing of it is checked or prepared yet."""

    async def on_commit(self, entry: "Pending") -> None:
        """A live change is in the stream, and its client has not been answered yet."""

    def on_applied(self, entry: "Pending", before: Mapping[str, Settings]) -> None:
        """A change, live or scheduled, is in force in every stage. `before` is what it replaced."""

    def on_event(self, stage: str, event: str, details: dict[str, Any]) -> None:
        """Something has happened in or to a stage, or in the controller if `stage` is empty."""

    def status(self) -> dict[str, Any]:
        """Keys to add to `status`."""
        return {}
