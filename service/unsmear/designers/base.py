"""The base of every recipe."""

from typing import TYPE_CHECKING, Any, ClassVar

from unsmear.design.result import Design
from unsmear.nodes.core.settings import Settings, fixed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Recipe(Settings):
    """A designer's arguments. Flags, help, checks and the control method all come from these."""

    #: Settings that the command takes as arguments. The first file among them gives the rate.
    positional: ClassVar[tuple[str, ...]] = ()
    #: The type of node that runs the result; None if there is nothing to run or to write.
    node_type: ClassVar[str | None] = "fir"

    rate: float | None = fixed(None, "samples a second, if no file says", gt=0, le=1e15)

    def make(self) -> Design:
        raise NotImplementedError

    def draw(self, design: Any, figure: "Figure") -> None:
        """Draw what `make` returned on an empty figure."""
        raise NotImplementedError

    def remarks(self, design: Any) -> list[str]:
        """Sentences to print below the figures."""
        return []

    def runs_on(self, design: Any) -> str | None:
        """The type of node for this very result."""
        return self.node_type
