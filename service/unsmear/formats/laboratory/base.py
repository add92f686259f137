"""What the readers and writers of laboratory formats share."""

import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from unsmear.errors import InputError, bad_setting, import_extra, shown
from unsmear.formats.signals.reader import NO_HINTS, Hints, Reader
from unsmear.formats.signals.writer import Layout, Writer, to_floats
from unsmear.formats.tables import cells
from unsmear.formats.tables.columns import index_of
from unsmear.formats.tables.layout import Shape
from unsmear.formats.tables.timing import Timing

#: The limit on samples x channels, in a format that cannot be read a piece at a time.
MAX_WHOLE = 2**28
PIECE = 2**16
_RATES = ("fs", "rate", "sr", "srate", "sfreq", "samplerate", "samplingrate", "samplingfrequency")
_STEPS = ("dt", "wfincrement", "sampleinterval", "samplinginterval", "xinc", "xincrement")


def rate_among(facts: Mapping[str, Any]) -> float | None:
    """A rate in Hz, or a step in seconds, under one of their usual names."""
    for key, value in facts.items():
        word = key.lower().replace("_", "").replace(" ", "").removesuffix("hz")
        if word in _RATES + _STEPS:
            try:
                number = float(np.asarray(value).item())
            except (ValueError, TypeError):
                continue
            if 1e-15 <= number <= 1e15:
                return number if word in _RATES else float(f"{1 / number:.12g}")
    return None


def with_unit(name: str, unit: Any) -> str:
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit or "")
    return f"{name} ({unit.strip()})" if unit.strip() else name


class LibraryReader(Reader):
    """A subclass sets `length` and calls `choose` in `_open`. Its library's errors become ours."""

    format_name: ClassVar[str]
    #: The module, and the extra that installs it.
    needs: ClassVar[tuple[str, str]]
    is_measurement = True

    def __init__(self, path: Path, hints: Hints = NO_HINTS) -> None:
        super().__init__(path, hints)
        self.opened = ExitStack()
        self._last, self._end = np.zeros(0), 0
        self.details = {"format": self.format_name}
        try:
            with self._guarded():
                self._open()
        except InputError:
            self.close()
            raise
        self.rate = self.rate or hints.rate
        self.notices = [f"{path.name}: {notice}" for notice in self.notices]

    @classmethod
    def library(cls) -> Any:
        module, extra = cls.needs
        return import_extra(module, extra, f"{cls.format_name} files need {module.split('.')[0]}")

    def _open(self) -> None:
        raise NotImplementedError

    def _read(self, start: int, count: int) -> np.ndarray:
        raise NotImplementedError

    def read(self, start: int, count: int, dtype: np.dtype) -> np.ndarray:
        """As in a table, a missing value takes the one before it."""
        with self._guarded():
            x = np.array(self._read(start, count), dtype, order="C")
        if not (known := np.isfinite(x)).all():
            first = np.nan_to_num(x[known.argmax(axis=0), range(self.channels)], False, 0, 0, 0)
            x = np.vstack([self._last if start and start == self._end else first, x])
            above = np.where(np.isfinite(x), np.arange(len(x))[:, None], 0)
            x = np.take_along_axis(x, np.maximum.accumulate(above), axis=0)[1:]
        self._last, self._end = x[-1:].copy(), start + count
        return x

    def close(self) -> None:
        self.opened.close()

    def choose(self, names: Sequence[str], usable: Iterable[int] | None = None) -> list[int]:
        """The places of the signals: the user's `columns`, or else those that are `usable`."""
        chosen = list(range(len(names)) if usable is None else usable)
        if self.hints.columns:
            chosen = [self._place(names, each, "columns") for each in self.hints.columns]
        if not chosen:
            raise InputError(f"{self.path} holds no signal; give a file with an array of numbers")
        self.channels, kept = len(chosen), [names[index] for index in chosen]
        self.details["columns"] = kept
        origin = {"path": str(self.path.absolute()), "format": self.format_name, "chosen": chosen}
        self.carried |= {"names": kept, "origin": origin | {"variable": self.hints.variable}}
        return chosen

    def choose_alike(self, names: Sequence[str], kinds: Mapping[int, Any]) -> list[int]:
        """Channels must be of one kind, such as one rate. Left to us: the commonest."""
        values = list(kinds.values())
        usual = max(values, key=lambda kind: (values.count(kind), kind), default=None)
        chosen = self.choose(names, [index for index in kinds if kinds[index] == usual])
        if len({kinds.get(index) for index in chosen}) > 1:
            raise InputError(f"{self.path}: those `columns` differ in rate or length; take fewer")
        if not self.hints.columns and (left := [names[i] for i in kinds if i not in chosen]):
            self.notices.append(
                f"left out {', '.join(map(shown, left[:8]))} (another rate or length); "
                "`columns` chooses the signals"
            )
        return chosen

    def time_among(self, names: Sequence[str]) -> int | None:
        if self.hints.time is None:
            return next((i for i, name in enumerate(names) if cells.names_time(name, i == 0)), None)
        is_none = str(self.hints.time).lower() == "none"
        return None if is_none else self._place(names, self.hints.time, "time")

    def time_by(self, name: str, pieces: Iterable[np.ndarray]) -> None:
        """Take the rate from a column of times, unless one is stated."""
        timing, origin, rows = Timing(), None, 0
        unit = self.hints.time_unit or cells.time_unit_in(name)
        for times in pieces:
            origin = times[0] if origin is None else origin
            if times.dtype.kind in "mM":
                times, unit = (times - origin) / np.timedelta64(1, "s"), "s"
            else:
                times = (times - origin).astype(float)
            timing.add(times, range(rows + 1, rows + 1 + len(times)))
            rows += len(times)
        timing.finish()
        self.details["time"] = name
        self.notices += [text.replace("line", "row") for text in timing.notices(unit or "s")]
        if timing.step and not (self.rate or self.hints.rate):
            self.rate = timing.rate(cells.SECONDS[unit or "s"])
            if not unit:
                self.notices.append(f"{shown(name)} is read as seconds; see `time_unit`")

    def check_whole(self) -> None:
        if self.length * self.channels > MAX_WHOLE:
            raise InputError(
                f"{self.path} spans {self.length:,} samples on {self.channels:,} channel(s), past "
                f"the limit of {MAX_WHOLE:,} values; split it, or choose fewer `columns`"
            )

    def _place(self, names: Sequence[str], wanted: str | int, setting: str) -> int:
        return index_of(self.path, Shape(width=len(names), names=list(names)), wanted, setting)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except InputError:
            raise
        except Exception as error:  # each library has a dozen kinds for a damaged file
            cause = shown(str(error) or type(error).__name__)
            raise InputError(
                f"cannot read {self.path} as {self.format_name} ({cause}); export it again"
            ) from None


class LibraryWriter(Writer):
    """Spools to disk, and at the end writes the source's file again with the new samples."""

    reader_class: ClassVar[type[LibraryReader]]
    encodings: ClassVar[tuple[str, ...]] = ("float64", "float32")
    #: It can also be written from a stream that no such file gave.
    stands_alone: ClassVar[bool] = False

    @classmethod
    def default_encoding(cls, double: bool) -> str:
        return "float64" if double and "float64" in cls.encodings else cls.encodings[-1]

    @classmethod
    def source_of(cls, layout: Layout) -> Any:
        """An open reader of the file that the stream came from, if it still suits the stream."""
        origin = layout.carried.get("origin") or {}
        if origin.get("format") != cls.reader_class.format_name or layout.start:
            return None
        columns = tuple(index + 1 for index in origin["chosen"])
        hints = Hints(layout.rate, columns, "none", variable=origin["variable"])
        try:
            reader = cls.reader_class(Path(origin["path"]), hints)
        except InputError:
            return None
        if (reader.channels, reader.rate) == (layout.channels, layout.rate):
            return reader
        return reader.close()

    @classmethod
    def check(cls, layout: Layout) -> None:
        cls.reader_class.library()
        if source := cls.source_of(layout):
            source.close()
        if not (source or cls.stands_alone):
            raise bad_setting(
                "path",
                f"{cls.format_name} takes its headers from a source of that format, at the same "
                "rate and channels; write .h5, .parquet, .csv or .npy",
            )
        if layout.is_complex and not cls.stands_alone:
            raise bad_setting("path", f"{cls.format_name} holds no complex signal; write .npy")

    @property
    def names(self) -> list[str]:
        names, channels = self.layout.carried.get("names") or [], self.layout.channels
        is_usable = len(set(filter(None, names))) == channels
        return names if is_usable else [f"channel {n + 1}" for n in range(channels)]

    def _open(self) -> None:
        self._dtype = np.dtype(self.layout.encoding)
        if self.layout.is_complex:
            self._dtype = np.result_type(self._dtype, np.complex64)
        self._spool = tempfile.TemporaryFile(dir=self.path.absolute().parent)  # noqa: SIM115
        self._length = 0

    def _write(self, x: np.ndarray) -> None:
        self._spool.write(to_floats(x, self._dtype).tobytes())
        self._length += len(x)

    def _close(self) -> None:
        self._identity = None
        with self._spool, ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            if not self._length:
                return
            self._spool.flush()
            x = np.memmap(self._spool, self._dtype, "r", shape=(self._length, self.layout.channels))
            if source := self.source_of(self.layout):
                stack.enter_context(source)
            elif not self.stands_alone:
                raise OSError("the source, whose headers it takes, has gone")
            try:
                self._export(np.asarray(x), source)
            except OSError:
                raise
            except Exception as error:
                raise OSError(str(error)) from None

    def _export(self, x: np.ndarray, source: Any) -> None:
        raise NotImplementedError
