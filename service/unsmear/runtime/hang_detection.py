"""Telling a stage that hangs from one that is idle, held back, compiling or short of a core."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

LOOK_SECONDS = 0.1
HANG_SECONDS = 1.0
#: A node may take this many times a block's own duration, if that is longer.
HANG_BLOCKS = 4
#: A sink of the user's own may wait for what it writes to.
SINK_SECONDS = 5.0
#: Building an engine can keep the interpreter to itself, and a disk can be slow.
SLOW_SECONDS = 60.0


class Watchdog:
    """Adds up how long one process has shown no progress. Each look adds little, so neither a
    suspended machine nor a stalled supervisor looks like a hang.
    """

    def __init__(self, pid: int | None, block_seconds: float) -> None:
        """`pid` is None for a stage on another host."""
        self._process = Path(f"/proc/{pid}")
        self._patience = max(HANG_SECONDS, HANG_BLOCKS * block_seconds)
        self._heartbeat: dict[str, Any] | None = None
        self._looked = time.monotonic()
        self._waits: dict[str, float] = {}
        self._stopped = 0.0
        #: Seconds without progress, less those spent waiting for a core.
        self.stalled = 0.0

    def clear(self) -> None:
        """The stage has shown progress."""
        self.stalled, self._stopped, self._waits = 0.0, 0.0, {}

    def look(self, heartbeat: dict[str, Any] | None, building: bool) -> str | None:
        """How the stage hangs, or None. `heartbeat` is its answer since the last look, if any."""
        now = time.monotonic()
        elapsed, self._looked = min(now - self._looked, 2 * LOOK_SECONDS), now
        before, self._heartbeat = self._heartbeat, heartbeat or self._heartbeat
        if heartbeat and (not heartbeat["node"] or heartbeat != before):
            self.clear()
            return None
        states, starved = self._threads()
        self.stalled = max(0.0, self.stalled + elapsed - starved)
        self._stopped = self._stopped + elapsed if "T" in states else 0.0
        if self._stopped >= HANG_SECONDS:
            return "was stopped by a signal"
        slow = "D" in states or (building and not heartbeat)
        patience = max(self._patience, SINK_SECONDS * (self._heartbeat or {}).get("sink", False))
        if self.stalled < (SLOW_SECONDS if slow else patience):
            return None
        return f"was stuck in node '{heartbeat['node']}'" if heartbeat else "stopped answering"

    def _threads(self) -> tuple[set[str], float]:
        """Their states, and the longest any has queued for a core since the last look (Linux)."""
        states, starved = set(), 0.0
        with suppress(OSError, IndexError, ValueError):
            for task in (self._process / "task").iterdir():
                with suppress(OSError):
                    states.add((task / "stat").read_text().rpartition(")")[2].split()[0])
                    waited = int((task / "schedstat").read_text().split()[1]) * 1e-9
                    starved = max(starved, waited - self._waits.get(task.name, waited))
                    self._waits[task.name] = waited
        return states, starved
