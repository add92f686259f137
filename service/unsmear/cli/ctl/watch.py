"""`unsmear ctl watch`: a running pipeline, live."""

import json
import math
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from unsmear.cli.ctl.options import Endpoint, Key
from unsmear.errors import RunError

if TYPE_CHECKING:
    from unsmear.control.telemetry.subscriber import Message, Subscriber

LINE_SECONDS = 1.0
DRAW_SECONDS = 0.1


def watch(
    context: typer.Context,
    endpoint: Endpoint = None,
    key: Key = None,
    telemetry: Annotated[
        str | None,
        typer.Option(help="The telemetry socket, if forwarded [default: as the service says]."),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print each message as a line of JSON.")
    ] = False,
    until_end: Annotated[
        bool, typer.Option("--until-end", help="Exit when the run ends: 1 if it did not end well.")
    ] = False,
) -> None:
    """Show the state, loads, figures and events, live. Ctrl-C ends it."""
    from unsmear.control.telemetry.subscriber import Subscriber

    shared = context.obj or {}
    endpoint = endpoint or shared.get("endpoint")
    with (
        suppress(KeyboardInterrupt),
        Subscriber(endpoint, key or shared.get("key"), telemetry=telemetry) as subscriber,
    ):
        messages = _messages(subscriber, until_end)
        if as_json:
            for message in messages:
                print(json.dumps({"topic": message.topic, **message.header}), flush=True)
        elif sys.stdout.isatty():
            _draw(messages, subscriber.endpoint)
        else:
            _print_lines(messages)


def _messages(subscriber: "Subscriber", until_end: bool) -> "Iterator[Message]":
    was_connected = False
    for message in subscriber:
        yield message
        event = message.header.get("event")
        was_connected |= event == "connected"
        if until_end and was_connected and event in ("ended", "disconnected"):
            if cause := message.header["cause"]:
                raise RunError(cause)
            return


def _draw(messages: "Iterator[Message]", endpoint: str) -> None:
    from rich.live import Live

    from unsmear.cli.ctl.watch_view import View

    view, drawn = View(endpoint), -math.inf
    with Live(view, auto_refresh=False) as live:
        live.refresh()
        for message in messages:
            view.note(message)
            # In a burst of events, the next metrics draw what was skipped.
            if not view.is_live or time.monotonic() - drawn >= DRAW_SECONDS:
                live.refresh()
                drawn = time.monotonic()


def _print_lines(messages: "Iterator[Message]") -> None:
    from unsmear.cli.ctl.watch_view import event_line, metrics_line

    printed = -math.inf
    for message in messages:
        if message.topic == "event":
            print(event_line(message.header), flush=True)
        elif time.monotonic() - printed >= LINE_SECONDS:
            print(metrics_line(message.header), flush=True)
            printed = time.monotonic()
