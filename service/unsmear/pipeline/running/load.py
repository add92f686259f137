"""How hard a stage works, and how late it is."""

import time

LOAD_SECONDS = 1.0
#: A stage is overloaded after this long, and this many frames, each slower than its signal.
OVERLOAD_SECONDS, OVERLOAD_FRAMES = 1.0, 4


class Load:
    def __init__(self, rate: float, slack: float) -> None:
        self._rate, self._slack = rate, slack
        self._load = self._latency = 0.0
        self._late_blocks = 0
        self._slow_seconds, self._slow_frames = 0.0, 0

    def note(self, busy: float, count: int, position: int, due: float) -> bool:
        """The `count` samples before `position` took `busy` seconds. True if overloaded."""
        if count:
            weight = min(1.0, count / min(position, LOAD_SECONDS * self._rate))
            self._load += weight * (busy * self._rate / count - self._load)
        if due:
            self._latency = time.monotonic() - due
            self._late_blocks += self._latency > self._slack
        if count and busy * self._rate > count:
            self._slow_seconds, self._slow_frames = self._slow_seconds + busy, self._slow_frames + 1
            if self._slow_seconds < OVERLOAD_SECONDS or self._slow_frames < OVERLOAD_FRAMES:
                return False
            self._slow_seconds, self._slow_frames = 0.0, 0
            return True
        self._slow_seconds, self._slow_frames = 0.0, 0
        return False

    def figures(self) -> dict[str, float]:
        """Load is seconds of work for each second of signal."""
        return {"load": self._load, "latency": self._latency, "late_blocks": self._late_blocks}
