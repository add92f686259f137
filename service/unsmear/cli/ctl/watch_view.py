"""What `unsmear ctl watch` shows. Whatever the service sent is text, never markup."""

import time
from collections import deque
from typing import Any

from rich.console import Console, ConsoleOptions, RenderResult
from rich.table import Table
from rich.text import Text

from unsmear.cli.output import plain
from unsmear.control.telemetry.subscriber import Message

MAX_EVENTS = 8
MAX_LISTED = 4
BAR_WIDTH = 10
HIGH_LOAD = 0.8
_NOT_FIGURES = ("type", "stage", "rate", "counters", "warning")
_NOT_DETAILS = ("event", "time", "version", "run_id", "sequence")
_STATE_STYLES = {"running": "bold green", "failed": "bold red"}
_BAD_EVENTS = ("fault", "restarted", "gap", "disconnected")


class View:
    def __init__(self, endpoint: str) -> None:
        self._endpoint = endpoint
        self._status: dict[str, Any] | None = None
        self._events: deque[dict[str, Any]] = deque(maxlen=MAX_EVENTS)
        self.is_live = False

    def note(self, message: Message) -> None:
        if message.topic == "metrics":
            self._status, self.is_live = message.header["status"], True
        else:
            self._events.append(message.header)
            self.is_live &= message.header["event"] != "disconnected"

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        status = self._status
        title = _text(f"{self._endpoint}  ")
        if status and self.is_live:
            title.append(_text(status["state"], _STATE_STYLES.get(status["state"], "bold yellow")))
        else:
            absence = "the service is gone; reconnecting" if status else "waiting for the service"
            title.append(absence, "bold red")
        yield title
        if status:
            style = "" if self.is_live else "dim"
            yield _text("  ".join(_summary(status)), style)
            for design in status["designs"]:
                yield _text(f"designing {design['method']}: {design['progress']:.0%}", style)
        # The events come before the tables, which a short terminal cuts off from below.
        spare = console.height - 7 - (len(status["stages"]) + len(status["nodes"]) if status else 0)
        events = list(self._events)[::-1][: max(2, spare - 2)]
        if events:
            yield ""
        for event in events:
            is_bad = event["event"] in _BAD_EVENTS or event.get("cause")
            yield _text(event_line(event), "red" if is_bad else "")
        if status:
            yield from ("", _stage_table(status, style), "", _node_table(status, style))


def event_line(event: dict[str, Any]) -> str:
    details = {key: value for key, value in event.items() if key not in _NOT_DETAILS}
    return plain(f"{_clock(event)} {event['event']}: {_shown(details)}")


def metrics_line(metrics: dict[str, Any]) -> str:
    status = metrics["status"]
    load = max(stage["load"] or 0 for stage in status["stages"])
    parts = [status["state"], *_summary(status), f"highest load {load:.1%}"]
    return plain(f"{_clock(metrics)} {'  '.join(parts)}")


def _summary(status: dict[str, Any]) -> list[str]:
    position, rate = status["position"], status["rate"]
    parts = [f"position {position:,} ({position / rate:.1f} s)", f"revision {status['revision']}"]
    if status["pending"]:
        parts.append(f"pending {len(status['pending'])}")
    if latency := status["latency"]:
        parts.append(f"latency {1000 * latency['total'] / rate:.1f} ms")
    return parts + [f"{name} {count:,}" for name, count in status["counters"].items() if count]


def _stage_table(status: dict[str, Any], style: str) -> Table:
    table = _table("stage", "pid", "load", "restarts", style=style)
    for stage in status["stages"]:
        load, restarts = stage["load"] or 0, stage["restarts"]
        bar = ("#" * round(BAR_WIDTH * min(load, 1))).ljust(BAR_WIDTH, ".")
        table.add_row(
            _text(stage["name"]),
            _text(stage["pid"] or "-"),
            _text(f"{bar} {load:6.1%}", "red" if load > HIGH_LOAD else ""),
            _text(restarts, "red" if restarts else ""),
        )
    return table


def _node_table(status: dict[str, Any], style: str) -> Table:
    table = _table("node", "type", "figures", "counters", style=style)
    for name, node in status["nodes"].items():
        figures = {key: value for key, value in node.items() if key not in _NOT_FIGURES}
        if not figures.get("delay"):
            figures.pop("delay", None)
        counters = {key: count for key, count in node["counters"].items() if count}
        faults = "; ".join(filter(None, (_shown(counters), node.get("warning"))))
        table.add_row(
            _text(name), _text(node["type"]), _text(_shown(figures)), _text(faults, "red")
        )
    return table


def _table(*headings: str, style: str) -> Table:
    return Table(*headings, box=None, pad_edge=False, row_styles=[style])


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(
            f"{key} ({_shown(item)})" if isinstance(item, dict) else f"{key} {_shown(item)}"
            for key, item in value.items()
            if item is not None
        )
    if isinstance(value, list):
        return " ".join(map(_shown, value[:MAX_LISTED])) + " ..." * (len(value) > MAX_LISTED)
    if isinstance(value, float):
        return f"{value:.4g}"
    return f"{value:,}" if type(value) is int else "-" if value is None else str(value)


def _clock(header: dict[str, Any]) -> str:
    return time.strftime("%H:%M:%S", time.localtime(header["time"]))


def _text(value: object, style: str = "") -> Text:
    return Text(plain(str(value)), style)
