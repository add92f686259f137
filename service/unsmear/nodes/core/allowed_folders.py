"""The folders to which a client of the control socket is held. `Context.locate` enforces it."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from unsmear.errors import shown

_CODE_SUFFIXES = (".py", ".pyc", ".pth", ".so")


@dataclass
class Confinement:
    folders: tuple[Path, ...]
    #: Closed even where they lie inside `folders`.
    private: tuple[Path, ...] = ()
    has_refused: bool = False

    def admit(self, name: str, start: Path) -> Path:
        """Where `name` leads. The refusal is the same whatever is, or is not, there."""
        # `~user` would tell which users exist.
        path = Path(
            os.path.abspath(start / (os.path.expanduser(name) if name[:2] == "~/" else name))
        )
        if self._holds(path):
            return path
        self.has_refused = True
        allowed = ", ".join(map(str, self.folders)) or "none"
        raise ValueError(
            f"{shown(name)} is outside what clients may use (folders: {allowed}; never keys or "
            "code); add its folder to `control.folders`, or send the numbers or the file itself "
            "(in Python, give a pathlib.Path)"
        )

    def _holds(self, path: Path) -> bool:
        roots = [Path(os.path.realpath(folder)) for folder in self.folders]
        # By name first, so that nothing outside is even looked at.
        if not any(map(path.is_relative_to, (*self.folders, *roots))):
            return False
        real = Path(os.path.realpath(path))
        return (
            any(map(real.is_relative_to, roots))
            and not any(real.is_relative_to(os.path.realpath(folder)) for folder in self.private)
            and real.suffix.lower() not in (".key", *_CODE_SUFFIXES)
        )


# Tasks and `asyncio.to_thread` inherit it, so it follows a request wherever that goes.
_current: ContextVar[Confinement | None] = ContextVar("confinement", default=None)


def current_confinement() -> Confinement | None:
    """None unless this code is running for a client of the socket."""
    return _current.get()


@contextmanager
def confined(confinement: Confinement | None) -> Iterator[None]:
    token = _current.set(confinement)
    try:
        yield
    finally:
        _current.reset(token)


def unconfined() -> AbstractContextManager[None]:
    """For paths that come from the pipeline's own file, as in `reload`."""
    return confined(None)
