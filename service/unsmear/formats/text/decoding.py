"""The one place where bytes become text."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path
from typing import TextIO

from unsmear.errors import InputError, shown

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# With no mark, the zero bytes of the first characters tell the encoding.
_UNMARKED = (
    (rb"[^\0]\0\0\0", "utf-32-le"),
    (rb"\0\0\0[^\0]", "utf-32-be"),
    (rb"[^\0]\0[^\0]\0", "utf-16-le"),
    (rb"\0[^\0]\0[^\0]", "utf-16-be"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_HEAD_BYTES = 2**16
_LEGACY = "cp1252"
_LENIENT = "unsmear-legacy"

Notice = Callable[[str], None]


def read_text(
    path: Path, limit: int, encoding: str | None = None, notice: Notice | None = None
) -> str:
    """A file of up to `limit` bytes, with no byte-order mark and `\\n` line ends.

    A byte-order mark outranks `encoding`. With neither, what is not Unicode is Windows-1252.
    """
    try:
        with open(path, "rb") as file:
            too_large = Path(path).stat().st_size > limit
            raw = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if too_large or len(raw) > limit:
        raise InputError(f"{path} is past the limit of {limit:,} bytes; use a smaller file")
    return _decoded(path, raw, encoding, notice, is_whole=True)[0]


def open_text(path: Path, encoding: str | None = None, notice: Notice | None = None) -> TextIO:
    """`read_text` as a stream. The first 64 KiB settle the encoding, and must be text.

    Later bytes that do not fit it are read as Windows-1252, so reading never fails on them.
    """
    try:
        with open(path, "rb") as file:
            head = file.read(_HEAD_BYTES)
        _, encoding = _decoded(path, head, encoding, notice, len(head) < _HEAD_BYTES)
        return open(path, encoding=encoding, errors=_LENIENT)
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"cannot read {path}: {error.strerror or error}; check its name and permissions"
    )


def _decoded(
    path: Path, raw: bytes, given: str | None, notice: Notice | None, is_whole: bool
) -> tuple[str, str]:
    """The text, and the encoding it was in."""
    marked = [name for mark, name in _MARKS if raw.startswith(mark)]
    unmarked = [name for pattern, name in _UNMARKED if re.match(pattern, raw)]
    encoding, bad_line = [*marked, *_named(given), *unmarked, "utf-8"][0], 0
    try:
        text = _tidied(codecs.getincrementaldecoder(encoding)().decode(raw, is_whole))
    except UnicodeError:
        text = _tidied(raw.decode(encoding, "replace"))
        bad_line = text.count("\n", 0, text.find("\ufffd")) + 1
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"{path} holds binary data on line {line}; give a text file, in UTF-8")
    if not bad_line:
        return text, encoding
    if marked or given or unmarked:
        remedy = "correct `text_encoding`" if given and not marked else "save the file as UTF-8"
        name = encoding.removesuffix("-sig").upper()
        raise InputError(f"{path}, line {bad_line}: this is not {name} text; {remedy}")
    if notice:
        notice(
            f"{path.name}, line {bad_line}: this is not UTF-8, so the file was read as "
            "Windows-1252; if its words look wrong, set `text_encoding`"
        )
    return _tidied(raw.decode(_LEGACY, _LENIENT)), _LEGACY


def _named(encoding: str | None) -> list[str]:
    if encoding is None:
        return []
    try:
        b"text".decode(encoding, "replace")
    except (LookupError, ValueError):
        raise InputError(
            f"`text_encoding` {shown(encoding)} is unknown; use one like utf-8, cp1252 or shift_jis"
        ) from None
    return [encoding]


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode(_LEGACY, "replace"), error.end


codecs.register_error(_LENIENT, _as_legacy)


def _tidied(text: str) -> str:
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
