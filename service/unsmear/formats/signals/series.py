"""Numbered files that follow each other: `out.0001.wav`, `out.0002.wav` and so on."""

import os
import re
from collections import deque
from contextlib import suppress
from pathlib import Path

from unsmear.formats.signals.sigmf import files_of

MAX_LISTED = 1000


class Series:
    def __init__(self, path: Path, keep: int | None) -> None:
        self._path, self._keep = path, keep
        # A format that cannot be added to goes on in `out.0001.2.flac` after a restart.
        stem, suffix = re.escape(path.stem), re.escape(path.suffix)
        self._pattern = re.compile(rf"{stem}\.([0-9]{{4,18}})(\.[0-9]+)?{suffix}")
        #: With `keep`, the files that are there, once they have been listed.
        self._held: deque[tuple[int, Path]] | None = None

    def last(self) -> int:
        return max((number for number, _ in self._listed()), default=0)

    def since(self, first: int) -> list[Path]:
        return [path for number, path in self._listed() if number >= first][-MAX_LISTED:]

    def begin(self, number: int) -> Path:
        """The name of that file. Those that `keep` leaves no room for are removed."""
        path = self._path.with_suffix(f".{number:04}{self._path.suffix}")
        if self._keep:
            held = self._held = deque(self._listed()) if self._held is None else self._held
            held.append((number, path))
            while held[0][0] <= number - self._keep:
                for file in files_of(held.popleft()[1]):
                    with suppress(OSError):
                        file.unlink()
        return path

    def _listed(self) -> list[tuple[int, Path]]:
        with suppress(OSError):
            found = filter(None, map(self._pattern.fullmatch, os.listdir(self._path.parent)))
            return sorted((int(match[1]), self._path.with_name(match[0])) for match in found)
        return []
