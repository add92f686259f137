"""Running the points of a sweep that its journal does not already hold."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from unsmear.errors import InputError, RunError
from unsmear.sweeps.journal import open_journal
from unsmear.sweeps.loading import CheckedSweep
from unsmear.sweeps.local import Outcomes
from unsmear.sweeps.results import Point, Result, Trace
from unsmear.sweeps.tasks import Task

_TRACES = ("before", "after")


def run_sweep(
    checked: CheckedSweep,
    folder: Path,
    execute: Callable[[Sequence[Task]], Outcomes],
    on_progress: Callable[[float], None],
) -> tuple[list[Result], int]:
    """A result for each point, and how many of them came from the journal."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; choose another --output") from None
    sweep, tasks = checked.sweep, {task.key: task for task in checked.tasks}
    pairs = list(zip(sweep.points, checked.tasks, strict=True))
    traced = {task.key for point, task in pairs if point.seed == sweep.seeds[0]}
    outcomes: dict[str, Mapping[str, Any]] = {}

    def note(key: str, outcome: Mapping[str, Any]) -> None:
        outcomes[key] = {k: v for k, v in outcome.items() if key in traced or k not in _TRACES}
        on_progress(len(outcomes) / len(tasks))

    with open_journal(folder) as journal:
        for key in tasks:
            if found := journal.find(key):
                note(key, found)
        reused = sum(task.key in outcomes for task in checked.tasks)
        try:
            if waiting := [task for key, task in tasks.items() if key not in outcomes]:
                with closing(execute(waiting)) as finishing:
                    for task, outcome in finishing:
                        if "failure" not in outcome:  # a failed point is tried again next time
                            journal.keep(task.key, outcome)
                        note(task.key, outcome)
        except KeyboardInterrupt:
            raise RunError(
                f"interrupted after {len(outcomes):,} of {len(tasks):,} points; "
                "run the same command to resume"
            ) from None
    return [_result(point, outcomes[task.key]) for point, task in pairs], reused


def _result(point: Point, outcome: Mapping[str, Any]) -> Result:
    traces = {key: Trace(**outcome[key]) for key in _TRACES if key in outcome}
    return Result(point, **{**outcome, **traces})
