"""The table that `scripts/bench` ends with, as docs/internals/performance.md holds it."""

from typing import NamedTuple

from benchmarks.timing import figure


class Row(NamedTuple):
    work: str
    ours: str
    against: str = ""
    result: str = ""
    target: str = ""
    #: None if there is no target, or nothing to hold it against.
    is_met: bool | None = None


def row_of(race, target):
    """The row for a race that is to be won `target` times over."""
    ours, wanted = f"{figure(race.speed)} MS/s", f"{target:g} x"
    if race.peer is None:
        return Row(race.title, ours, "every peer is missing", "", wanted)
    against = f"{race.peer}, {figure(race.peer_speed)}"
    return Row(race.title, ours, against, f"{race.ratio} x", wanted, race.ratio.median >= target)


def markdown(rows):
    verdicts = {True: "met", False: "**missed**", None: ""}
    lines = [
        ("Work", "unsmear", "Fastest peer", "Median (range)", "Target", ""),
        ("---",) * 6,
        *((*row[:-1], verdicts[row.is_met]) for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
