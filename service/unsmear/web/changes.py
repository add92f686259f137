"""What the page can do to the service: set, undo, reset, and design with a preview."""

import os
import re
import secrets
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from unsmear.errors import InputError, shown
from unsmear.nodes.filters.multirate import MultirateSettings
from unsmear.pipeline.planning.document import parse_assignments
from unsmear.web.monitor import Monitor
from unsmear.web.views import Views

#: A change may have to read a large file or compile a kernel.
CHANGE_SECONDS = 120.0
MAX_PREVIEWS = 4
MAX_NAME_BYTES = 200


class Upload(NamedTuple):
    name: str
    content: bytes


class Request(NamedTuple):
    node: str
    #: By setting or argument: its value as YAML, as `unsmear ctl` takes it; for a file, its hints.
    texts: Mapping[str, str]
    files: Mapping[str, Upload]
    #: The rest of what the page sent.
    options: Mapping[str, Any]


class Changes:
    actions = ("set", "undo", "reset", "design", "apply")

    def __init__(self, monitor: Monitor, views: Views) -> None:
        self._monitor, self._views = monitor, views
        self._previews: dict[str, tuple[str, dict[str, Any]]] = {}

    def preview(self, node: str, preview: object) -> dict[str, Any] | None:
        own, settings = self._previews.get(str(preview), (None, None))
        return settings if own == node else None

    def set(self, request: Request) -> dict[str, Any]:
        with _values_of(request) as values:
            return self._change("set", {request.node: values})

    def undo(self, request: Request) -> dict[str, Any]:
        return self._change("undo")

    def reset(self, request: Request) -> dict[str, Any]:
        self._views.node(request.node)
        return self._change("reset", request.node)

    def design(self, request: Request) -> dict[str, Any]:
        """Changes nothing. The filter is kept under the `preview` of the reply."""
        node, options = self._views.node(request.node), request.options
        if node["input"] is None:
            raise InputError(f"'{request.node}' is a source; choose a filter")
        with _values_of(request) as values:
            reply = self._monitor.client(None).design(
                options.get("method", ""),
                {**values, "rate": node["input"]["rate"]},
                taps_of=options.get("taps_of"),
                capture=options.get("capture"),
            )
        settings, preview = reply.pop("settings", None), secrets.token_hex(8)
        if not settings:
            raise InputError("this method gives no filter; choose another")
        if node["type"] == "multirate":
            settings = MultirateSettings.from_design(settings)
        if "length" in node["live"] and "taps" in settings:  # or it would cut the design short
            settings["length"] = len(settings["taps"])
        kept = list(self._previews.items())[1 - MAX_PREVIEWS :]
        self._previews = {**dict(kept), preview: (request.node, settings)}
        return {**reply, "preview": preview}

    def apply(self, request: Request) -> dict[str, Any]:
        if (settings := self.preview(request.node, request.options.get("preview"))) is None:
            raise InputError("that design is no longer kept; preview it again")
        return self._change("set", {request.node: settings})

    def _change(self, method: str, *arguments: Any) -> dict[str, Any]:
        run = self._views.run
        try:
            reply = getattr(self._monitor.client(CHANGE_SECONDS), method)(*arguments)
        finally:
            run.changes += 1
        return {**reply, "changes": run.changes}


@contextmanager
def _values_of(request: Request) -> Iterator[dict[str, Any]]:
    """The files last as long as the block, and errors call them by their own names."""
    values = {}
    for key, text in request.texts.items():
        if key in request.files and text.strip() and not text.lstrip().startswith("{"):
            text = f"{{{text}}}"
        values[key] = parse_assignments([f"{key}={text}"]).get(key)
    with tempfile.TemporaryDirectory(prefix="unsmear-") as name:
        folders = {key: Path(name, str(index)) for index, key in enumerate(request.files)}
        for key, upload in request.files.items():
            path, hints = _stored(upload, folders[key]), values.get(key)
            values[key] = {**hints, "path": path} if isinstance(hints, dict) else path
        try:
            yield values
        except InputError as error:
            # The page's user never sees the request, so its parts' names mean nothing to them.
            message = re.sub(r"(?m)^(changes|arguments)\.", "", str(error))
            for folder in folders.values():
                message = message.replace(f"{folder}{os.sep}", "")
            raise InputError(message) from None


def _stored(upload: Upload, folder: Path) -> Path:
    name = upload.name.replace("\\", "/").rpartition("/")[2]
    if not (name.isprintable() and name.strip(".") and len(name.encode()) <= MAX_NAME_BYTES):
        raise InputError(f"{shown(upload.name)} cannot be a file's name here; rename the file")
    if not upload.content:
        raise InputError(f"{name} is empty; choose a file of coefficients")
    folder.mkdir()
    (folder / name).write_bytes(upload.content)
    return folder / name
