"""Examples of every node, for the contract suite. Each module here lists some in `EXAMPLES`."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module


@dataclass
class Example:
    type: str
    #: Settings, or a function from a scratch folder to settings.
    settings: dict | Callable
    #: A live change that alters the output; None if the node has no live setting.
    change: dict | None = None
    #: The kinds of stream it takes, and the channel counts to try.
    dtypes: tuple = ("float32", "float64", "complex64", "complex128")
    channels: tuple = (1, 3)
    #: "impulse": an impulse peaks at the stated delay. "reference": the output follows the
    #: reference by the stated delay. Other text says which test covers the delay instead.
    delay: str = "impulse"
    label: str = ""
    #: False for a node that only measures, whose output no change alters.
    alters: bool = True
    #: Other keywords of `process`, as a function of the block; by default, any `reference`.
    others: Callable | None = field(default=None, repr=False)
    #: False for a node whose changes are switches; and for one whose count follows the signal.
    fades: bool = True
    steady: bool = True

    def __str__(self):
        return "-".join(filter(None, (self.type, self.label)))


def all_examples():
    modules = (import_module(f"{__name__}.{info.name}") for info in pkgutil.iter_modules(__path__))
    return [example for module in modules for example in module.EXAMPLES]
