"""`unsmear ctl`: the control methods from a shell. Each prints its reply as JSON."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from unsmear.cli.ctl import presets, revisions, watch
from unsmear.cli.ctl.options import (
    AlwaysJson,
    At,
    Endpoint,
    Fade,
    IfRevision,
    Key,
    Node,
    Timeout,
    client_of,
    print_reply,
)
from unsmear.errors import InputError

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)


@app.callback()
def _ctl(
    context: typer.Context, endpoint: Endpoint = None, timeout: Timeout = None, key: Key = None
) -> None:
    """Control a running pipeline."""
    context.obj = {"endpoint": endpoint, "timeout": timeout, "key": key}


@app.command()
def status(
    context: typer.Context,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Show the state, position, revision, stages and counters."""
    print_reply(client_of(context, endpoint, timeout, key).status(), as_json)


@app.command()
def get(
    context: typer.Context,
    node: Node,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Show a node's settings now in force, learnt taps included."""
    print_reply(client_of(context, endpoint, timeout, key).get(node), as_json)


@app.command(name="set")
def set_(
    context: typer.Context,
    assignments: Annotated[
        list[str], typer.Argument(metavar="NODE.KEY=VALUE", help="The values are YAML.")
    ],
    at: At = None,
    fade: Fade = None,
    if_revision: IfRevision = None,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Change settings, all on the same sample. Example: set eq.step=0.1 'room.taps=[1, 0.5]'"""
    print_reply(
        client_of(context, endpoint, timeout, key).set(
            _changes(assignments), at, fade, if_revision
        ),
        as_json,
    )


@app.command()
def capture(
    context: typer.Context,
    nodes: Annotated[list[str], typer.Argument(metavar="NODE", help="Whose output to take.")],
    length: Annotated[str, typer.Option(help="Samples, or a time.")] = "1 s",
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Print the next samples out of some nodes. All start at the same sample."""
    print_reply(client_of(context, endpoint, timeout, key).capture(nodes, length), on_one_line=True)


@app.command()
def design(
    context: typer.Context,
    method: Annotated[str, typer.Argument(help="One that `unsmear design` lists.")],
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="ARGUMENT=VALUE", help="As its flags: length=64 for --length 64."),
    ] = None,
    node: Annotated[str | None, typer.Option(help="The node that gets the filter.")] = None,
    taps_of: Annotated[
        str | None, typer.Option(help="The node whose taps are the first argument.")
    ] = None,
    capture: Annotated[
        list[str] | None,
        typer.Option(metavar="ARGUMENT=NODE", help="Capture a signal; length=... says how much."),
    ] = None,
    at: At = None,
    fade: Fade = None,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Design a filter and swap it in. Example: design inverse length=64 --taps-of room --node eq"""
    values = {name.replace("-", "_"): value for name, value in _values(arguments or []).items()}
    sources = _values(capture) if capture else None
    client = client_of(context, endpoint, timeout, key)
    print_reply(client.design(method, values, node, taps_of, sources, at, fade), as_json)


@app.command()
def stop(
    context: typer.Context,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Drain the stream and close its files."""
    print_reply(client_of(context, endpoint, timeout, key).stop(), as_json)


@app.command()
def describe(
    context: typer.Context,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Show the graph, each setting's schema, and the design methods."""
    client = client_of(context, endpoint, timeout, key)
    print_reply(client.describe(), as_json)


for _command in (*revisions.COMMANDS, *presets.COMMANDS, watch.watch):
    app.command()(_command)


def _values(assignments: list[str]) -> dict[str, Any]:
    from unsmear.pipeline.planning.document import parse_assignments

    values = parse_assignments(assignments)
    for key, value in values.items():
        # As a Path it starts at this folder, and is sent whole if the service may not read it.
        if isinstance(value, str) and os.path.splitext(value)[1] and os.path.isfile(value):
            values[key] = Path(value)
        elif isinstance(value, dict) and os.path.isfile(str(value.get("path", ""))):
            value["path"] = Path(str(value["path"]))
    return values


def _changes(assignments: list[str]) -> dict[str, dict[str, Any]]:
    changes: dict[str, dict[str, Any]] = {}
    for key, value in _values(assignments).items():
        node, dot, setting = key.rpartition(".")
        if not dot:
            raise InputError(f"'{key}' names no node; write it like eq.{key}=...")
        changes.setdefault(node, {})[setting] = value
    return changes
