"""Reading WAV. libsndfile decodes what it can; the header is read here too, to tell what is
wrong with a file, and to read those that libsndfile refuses or takes for empty.
"""

import re
import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from unsmear.errors import InputError
from unsmear.formats.signals.audio import AudioReader
from unsmear.formats.signals.raw import PackedReader, Packing
from unsmear.formats.signals.reader import NO_HINTS, Hints, Reader
from unsmear.formats.signals.samples import Encoding

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_UNKNOWN_SIZE = 2**32 - 1
_MAX_CHUNKS = 10_000


class _Header(NamedTuple):
    tag: int
    channels: int
    rate: int
    frame_bytes: int
    bits: int
    big_endian: bool
    #: Where the samples start, and how many bytes of them there should be; None if never filled in.
    start: int
    size: int | None

    @property
    def packing(self) -> Packing | None:
        """None unless the samples are plain numbers, and the header agrees with itself."""
        width = -(-self.bits // 8)
        if width * self.channels != self.frame_bytes:
            return None
        if self.tag == _PCM and 1 <= width <= 8:
            return Packing(Encoding("u" if width == 1 else "i", width), self.big_endian)
        if self.tag == _FLOAT and width in (4, 8):
            return Packing(Encoding("f", width), self.big_endian)
        return None


class WavReader(Reader):
    def __init__(self, path: Path, hints: Hints = NO_HINTS) -> None:
        super().__init__(path, hints)
        end = path.stat().st_size
        with open(path, "rb") as file:
            header = _read_header(file, path, end)
        self._samples = samples = _open_samples(path, header, end)
        self.length, self.channels, self.rate = samples.length, samples.channels, samples.rate
        self.details = {"format": "WAV", **samples.details}
        if header and not self.length and header.size:
            self.close()
            raise _broken(path, "it is cut short before its first sample")
        if header:
            self._note_faults(header, end - header.start)

    def _note_faults(self, header: _Header, present: int) -> None:
        name = self.path.name
        if header.size is None:
            self.notices.append(
                f"{name} was never finished: its header gives no length, so the "
                f"{self.length:,} samples up to the end of the file are read"
            )
        elif present < header.size:
            self.notices.append(
                f"{name} is truncated: it holds {present:,} of the {header.size:,} bytes that its "
                f"header promises; the {self.length:,} samples that are there are read"
            )
        if header.tag == _PCM and header.frame_bytes * 8 < header.channels * header.bits:
            self.notices.append(
                f"{name} has an inconsistent header: {header.channels} channel(s) of {header.bits} "
                f"bits do not fit its block size of {header.frame_bytes} bytes, which is ignored"
            )

    def read(self, start: int, count: int, dtype: np.dtype) -> np.ndarray:
        return self._samples.read(start, count, dtype)

    def close(self) -> None:
        self._samples.close()


def _open_samples(path: Path, header: _Header | None, end: int) -> Reader:
    if header is None or (packing := header.packing) is None:
        return AudioReader(path)
    stop = end if header.size is None else header.start + header.size
    if header.size is not None and stop <= end:
        try:
            return AudioReader(path)
        except InputError:
            pass  # integers of over 32 bits, over 1,024 channels, or a rate past 2^31
    reader = PackedReader(path)
    reader.attach(path, packing, header.channels, [(0, header.start)], min(stop, end))
    reader.rate = float(header.rate)
    return reader


def _read_header(file: BinaryIO, path: Path, end: int) -> _Header | None:
    """None if the file is not RIFF: it may be another kind of audio under this name."""
    opening = file.read(12)
    if opening[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64"):
        return None
    if len(opening) == 12 and opening[8:] != b"WAVE":
        raise _broken(path, "it is a RIFF file of another kind")
    order = ">" if opening.startswith(b"RIFX") else "<"
    described, long_size = b"", None
    for _ in range(_MAX_CHUNKS):
        if len(chunk := file.read(8)) < 8:
            missing = "data" if described else "fmt"
            raise _broken(path, f"it is cut short: it ends in its header, with no {missing} chunk")
        name, size = struct.unpack(f"{order}4sI", chunk)
        start = file.tell()
        if name == b"data":
            break
        if not _is_chunk_name(name):
            return None  # libsndfile finds its way through some damage, such as a missing pad byte
        if name == b"fmt ":
            described = file.read(min(size, 40))
        elif name == b"ds64":
            long_size = int.from_bytes(file.read(16)[8:], "little")
        file.seek(start + size + size % 2)
    else:
        return None
    if len(described) < 16:
        raise _broken(path, "no whole fmt chunk comes before its samples")
    tag, channels, rate, _, frame_bytes, bits = struct.unpack_from(f"{order}HHIIHH", described)
    if tag == _EXTENSIBLE and len(described) == 40:
        (tag,) = struct.unpack_from(f"{order}I", described, 24)
    if not channels or not rate:
        raise _broken(path, f"its header gives {channels} channels at {rate:,} Hz")
    if size == _UNKNOWN_SIZE:
        size = long_size
    if size == 0 and start < end and not _is_chunk(file.read(8), order, end - start):
        size = None
    return _Header(tag, channels, rate, frame_bytes, bits, order == ">", start, size)


def _is_chunk_name(name: bytes) -> bool:
    return re.fullmatch(rb"[ -~]{4}", name) is not None


def _is_chunk(opening: bytes, order: str, room: int) -> bool:
    if len(opening) < 8:
        return False
    name, size = struct.unpack(f"{order}4sI", opening)
    return _is_chunk_name(name) and 8 + size <= room


def _broken(path: Path, cause: str) -> InputError:
    return InputError(f"cannot read {path} as audio ({cause}); copy or export it again as WAV")
