"""An engine's work on a block as a list of kernel calls, which compiled code can make."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from unsmear.nodes.core.engine import Engine

FOREVER = 2**62


class Steps(NamedTuple):
    """From an engine's `_steps(x, others, y)`, which is given blocks of the largest size."""

    #: Of `kernels.steps.table.Call`.
    calls: Sequence[Any]
    #: The output: `y`, or `x` if that passes on unchanged.
    output: np.ndarray
    #: Brings Python's side up to date, given the samples so far and the sum of the results.
    #: It sets values and adds nothing, since any thread may call it at any time.
    sync: Callable[[int, int], None] = lambda elapsed, total: None
    #: They serve for at most this many samples.
    horizon: int = FOREVER


def steps_of(engine: Engine, x: np.ndarray, others: Sequence[np.ndarray]) -> Steps | None:
    """None if only Python can run this engine, as with one whose class overrides `run` alone."""
    owner = next(kind for kind in type(engine).__mro__ if "run" in vars(kind))
    if "_steps" not in vars(owner) or not owner.__module__.startswith("unsmear."):
        return None
    return vars(owner)["_steps"](engine, x, others, engine.ports.output.zeros(len(x)))


def joined(first: Steps, second: Steps) -> Steps:
    """One after the other. Only the second may have results."""

    def sync(elapsed: int, total: int) -> None:
        first.sync(elapsed, 0)
        second.sync(elapsed, total)

    return Steps([*first.calls, *second.calls], second.output, sync)


def delaying(line: Any, x: np.ndarray, y: np.ndarray | None) -> Steps:
    """Through a `DelayLine`. With no `y`, it only records."""
    from unsmear.kernels.steps.blocks import delay_block
    from unsmear.kernels.steps.table import Block, Call, Position

    ring, written, delay = line.arguments()
    call = Call(
        delay_block, (Block(x), x[:0] if y is None else Block(y), ring, Position(written), delay)
    )
    return Steps([call], x if y is None else y, lambda n, _: setattr(line, "written", written + n))


def count_into(engine: Engine, counter: str) -> Callable[[int], None]:
    """A function that sets one of the engine's counters to its value now, plus a total."""
    before = engine.counters[counter]
    return lambda total: engine.counters.__setitem__(counter, before + total) if total else None
