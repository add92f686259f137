"""The shape of a pipeline: what every host's copy of its file must agree on.

It is read without the nodes' settings, since those may name files that only one host has.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from unsmear.errors import InputError, Problem, problems_of
from unsmear.nodes.core.registry import node_class
from unsmear.pipeline.planning.document import Document, name_of
from unsmear.pipeline.planning.stages import Placed, group_into_stages


def place_nodes(document: Document) -> tuple[list[Placed], dict[str, list[str]]]:
    """Each node's class, and node names by stage."""
    entries, placed, problems = document.values.get("nodes"), [], list[Problem]()
    if not (isinstance(entries, list | tuple) and entries):
        raise document.refusal([Problem(("nodes",), "list the same nodes as `unsmear run` has")])
    for index, entry in enumerate(entries):
        try:
            if not name_of(entry):
                raise InputError("is not a node; write it like {name: eq, type: lms}")
            kind, stage = node_class(entry.get("type"), document.folder), entry.get("stage")
            placed.append(Placed(index, name_of(entry), kind, str(stage) if stage else None))
        except InputError as error:
            problems += [problem.under("nodes", index) for problem in problems_of(error)]
    groups = {} if problems else group_into_stages(placed, problems, [])
    if problems:
        raise document.refusal(problems)
    return placed, groups


def shape_of(document: Document) -> list[str]:
    """A line for each node: its name, type, wiring and stage."""
    placed, groups = place_nodes(document)
    remote, lines = document.values.get("stages") or {}, []
    for node in placed:
        entry: Mapping[str, Any] = document.values["nodes"][node.entry]
        stage = next(name for name, members in groups.items() if node.name in members)
        keys = [key for key in ("input", *node.kind.settings_class.links) if entry.get(key)]
        wiring = "".join(f", {key}: {_listed(entry[key])}" for key in keys)
        where = f"{'remote' if stage in remote else 'local'} stage '{stage}'"
        lines.append(f"'{node.name}' ({entry['type']}{wiring}) in {where}")
    return lines


def first_difference(run: Sequence[str], stage: Sequence[str]) -> str | None:
    pairs = itertools.zip_longest(run, stage, fillvalue="missing")
    for number, (theirs, ours) in enumerate(pairs, 1):
        if theirs != ours:
            return f"node {number} is {theirs} for `run`, but {ours} for `stage`"
    return None


def _listed(value: object) -> str:
    return " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
