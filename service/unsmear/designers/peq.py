"""`unsmear design peq`."""

from typing import TYPE_CHECKING, Any, ClassVar

from unsmear.design.rooms.parametric_fit import peq
from unsmear.designers.base import Designer, arguments_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@arguments_of(peq)
class Peq(Designer):
    """A parametric EQ that matches a response, or undoes it, for hardware that takes no FIR.

    Write it to a .txt file for an Equalizer APO list.
    """

    positional: ClassVar[tuple[str, ...]] = ("response",)
    node_type: ClassVar[str | None] = "peq"

    def make(self) -> Any:
        return peq(**self.arguments(), rate=self.rate)

    def draw(self, design: Any, figure: "Figure") -> None:
        (hertz, wanted, got), (top, bottom) = (
            design.curves,
            figure.subplots(2, sharex=True, height_ratios=[3, 1]),
        )
        top.semilogx(hertz, wanted, "k--", linewidth=1, label="wanted")
        top.semilogx(hertz, got, label=f"{len(design.filters)} bands")
        top.set(title="Response", ylabel="gain (dB)")
        top.legend()
        bottom.semilogx(hertz, got - wanted)
        bottom.set(xlabel="Hz", ylabel="miss (dB)", xlim=hertz[[0, -1]])
