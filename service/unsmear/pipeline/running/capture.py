"""Copies of what nodes put out, from the frame that carries a ticket."""

from collections.abc import Mapping

from unsmear.formats.frame import Frame
from unsmear.nodes.core.stream import Stream


class Capture:
    """Its room is set aside beforehand, so the sample path only copies."""

    def __init__(self, wanted: Mapping[str, tuple[Stream, int]]) -> None:
        self.signals = {name: stream.zeros(count) for name, (stream, count) in wanted.items()}
        for x in self.signals.values():
            x.fill(0)  # takes the page faults now
        self._filled = dict.fromkeys(wanted, 0)
        self._has_begun = False

    def add_frame(self, frame: Frame, ticket: int) -> bool:
        """True once it is full."""
        self._has_begun = self._has_begun or ticket in frame.tickets
        if not self._has_begun:
            return False
        for name, kept in self.signals.items():
            start = self._filled[name]
            x = frame.signals[name][: len(kept) - start]
            kept[start : start + len(x)] = x
            self._filled[name] += len(x)
        return all(self._filled[name] == len(kept) for name, kept in self.signals.items())
