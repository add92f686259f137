"""How hard a stage works, and how late it is."""

import time

LOAD_SECONDS = 1.0


class Load:
    def __init__(self, rate: float, slack: float) -> None:
        self._rate, self._slack = rate, slack
        self._load = self._latency = 0.0
        self._late_blocks = 0

    def note(self, busy: float, count: int, position: int, due: float) -> None:
        """The `count` samples before `position` took `busy` seconds."""
        if count:
            weight = min(1.0, count / min(position, LOAD_SECONDS * self._rate))
            self._load += weight * (busy * self._rate / count - self._load)
        if due:
            self._latency = time.monotonic() - due
            self._late_blocks += self._latency > self._slack

    def figures(self) -> dict[str, float]:
        """Load is seconds of work for each second of signal."""
        return {"load": self._load, "latency": self._latency, "late_blocks": self._late_blocks}
