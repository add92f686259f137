"""The commands of `unsmear ctl` that list, take back, switch and store settings."""

import os
from enum import StrEnum
from typing import Annotated

import typer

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


class Switch(StrEnum):
    on = "on"
    off = "off"


def history(
    context: typer.Context,
    limit: Annotated[int | None, typer.Option(min=0, help="Only the last so many.")] = None,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Show the changes that have taken effect, oldest first."""
    client = client_of(context, endpoint, timeout, key)
    print_reply(client.history(limit), as_json)


def undo(
    context: typer.Context,
    at: At = None,
    fade: Fade = None,
    if_revision: IfRevision = None,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Take back the last change. Again, to go further back."""
    client = client_of(context, endpoint, timeout, key)
    print_reply(client.undo(at, fade, if_revision), as_json)


def cancel(
    context: typer.Context,
    revision: Annotated[int, typer.Argument(help="One that `status` lists as pending.")],
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Withdraw a change that is waiting for its time."""
    print_reply(client_of(context, endpoint, timeout, key).cancel(revision), as_json)


def reset(
    context: typer.Context,
    node: Annotated[str | None, typer.Argument(help="Left out: every processing node.")] = None,
    at: At = None,
    fade: Fade = None,
    if_revision: IfRevision = None,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Make a node forget its state and what it has learnt."""
    client = client_of(context, endpoint, timeout, key)
    print_reply(client.reset(node, at, fade, if_revision), as_json)


def bypass(
    context: typer.Context,
    node: Node,
    state: Annotated[Switch, typer.Argument(metavar="on|off")] = Switch.on,
    at: At = None,
    fade: Fade = None,
    if_revision: IfRevision = None,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Pass a node's input on in place of its output. Example: bypass eq on"""
    client = client_of(context, endpoint, timeout, key)
    print_reply(client.bypass(node, state is Switch.on, at, fade, if_revision), as_json)


def save(
    context: typer.Context,
    path: Annotated[str | None, typer.Argument(help="Left out: the pipeline's own file.")] = None,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Write the settings in force to a pipeline file."""
    path = path and os.path.abspath(path)  # typed here, so it starts at this folder
    client = client_of(context, endpoint, timeout, key)
    print_reply(client.save(path), as_json)


def reload(
    context: typer.Context,
    at: At = None,
    fade: Fade = None,
    if_revision: IfRevision = None,
    endpoint: Endpoint = None,
    timeout: Timeout = None,
    key: Key = None,
    as_json: AlwaysJson = False,
) -> None:
    """Apply the edits made to the pipeline's file, as one change."""
    client = client_of(context, endpoint, timeout, key)
    print_reply(client.reload(at, fade, if_revision), as_json)


COMMANDS = (history, undo, cancel, reset, bypass, save, reload)
