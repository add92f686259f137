"""Audio files through libsndfile: reading them all, and writing FLAC and Ogg Vorbis."""

import os
import struct
import zlib
from pathlib import Path
from typing import ClassVar

import numpy as np
import soundfile

from unsmear.errors import InputError, bad_setting
from unsmear.formats.signals.reader import NO_HINTS, Hints, Reader
from unsmear.formats.signals.writer import INTEGER_BITS, Layout, Writer, check_audio, to_integers

_UNKNOWN_LENGTH = 2**63 - 1
_ENCODINGS = {"PCM_U8": "uint8", "PCM_S8": "int8", "FLOAT": "float32", "DOUBLE": "float64"}
_OGG_HEADER_BYTES = 27
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class AudioReader(Reader):
    def __init__(self, path: Path, hints: Hints = NO_HINTS) -> None:
        super().__init__(path, hints)
        open(path, "rb").close()  # libsndfile would only say "System error"
        try:
            self._file = soundfile.SoundFile(os.fsencode(path) if os.name == "posix" else path)
        except soundfile.LibsndfileError as error:
            raise self._damaged(error.error_string) from None
        self.length, self.channels = self._file.frames, self._file.channels
        self.rate = float(self._file.samplerate)
        self._position = 0
        subtype = self._file.subtype
        self.details = {
            "format": self._file.format,
            "encoding": _ENCODINGS.get(subtype, subtype.lower().replace("pcm_", "int")),
        }
        if self.length == _UNKNOWN_LENGTH:
            self.close()
            raise self._damaged("it is empty, or was never finished")

    def read(self, start: int, count: int, dtype: np.dtype) -> np.ndarray:
        try:
            if start != self._position:
                self._file.seek(start)
            x = self._file.read(count, dtype.name, always_2d=True)
        except soundfile.LibsndfileError as error:
            raise self._damaged(error.error_string) from None
        self._position = start + len(x)
        if len(x) < count:
            raise self._damaged(f"it ends after {self._position:,} of {self.length:,} samples")
        return x

    def close(self) -> None:
        self._file.close()

    def _damaged(self, cause: str) -> InputError:
        return InputError(
            f"cannot read {self.path} as audio ({cause.rstrip('.')}); export it again as WAV"
        )


class _Outlet:
    """The file as libsndfile sees it. An error cannot cross C code, so it is kept for `check`."""

    def __init__(self, path: Path) -> None:
        self._file = open(path, "wb", buffering=0)  # noqa: SIM115
        self._error: OSError | None = None
        self.seek, self.tell, self.close = self._file.seek, self._file.tell, self._file.close

    def write(self, data: bytes) -> int:
        rest = data
        try:
            while rest and not self._error:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._error = error
        return len(data)

    def check(self) -> None:
        if self._error:
            raise self._error


class _OggOutlet(_Outlet):
    """Gives every page the same serial number, where libsndfile draws one from the clock."""

    _pending = b""

    def write(self, data: bytes) -> int:
        self._pending += data
        while len(self._pending) >= _OGG_HEADER_BYTES:
            body = _OGG_HEADER_BYTES + self._pending[_OGG_HEADER_BYTES - 1]
            size = body + sum(self._pending[_OGG_HEADER_BYTES:body])
            if len(self._pending) < size:
                break
            page, self._pending = bytearray(self._pending[:size]), self._pending[size:]
            page[14:18], page[22:26] = b"unsm", bytes(4)
            # Ogg's checksum (RFC 3533) is zlib's with the bits mirrored and no inversions.
            mirrored = zlib.crc32(page.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
            page[22:26] = mirrored.to_bytes(4, "big").translate(_MIRRORED)
            super().write(bytes(page))
        return len(data)


class _CompressedWriter(Writer):
    outlet_class: ClassVar[type[_Outlet]] = _Outlet

    def _open(self) -> None:
        layout, bits = self.layout, INTEGER_BITS.get(self.layout.encoding)
        subtype = f"PCM_{bits}" if bits else "VORBIS"
        self._outlet = self.outlet_class(self.path)
        self._file = soundfile.SoundFile(
            self._outlet, "w", int(layout.rate), layout.channels, subtype, format=self.format_name
        )

    def _write(self, x: np.ndarray) -> None:
        bits = INTEGER_BITS.get(self.layout.encoding)
        self._file.write(to_integers(x, bits) if bits else np.clip(x, -1, 1))
        self._outlet.check()

    def _close(self) -> None:
        self._file.close()
        if self._outlet.tell() == 0:
            self._outlet.write(self._empty_file())
        self._outlet.close()
        self._outlet.check()

    def _empty_file(self) -> bytes:
        """What to write where libsndfile, given no samples, has written nothing at all."""
        return b""


class FlacWriter(_CompressedWriter):
    format_name = "FLAC"
    encodings = ("int24", "int16")

    @classmethod
    def check(cls, layout: Layout) -> None:
        check_audio(cls.format_name, layout, 655_350, 8)
        if layout.rate > 65_535 and layout.rate % 10:
            raise bad_setting(
                "path", "above 65,535 Hz, FLAC holds only multiples of 10 Hz; write a .wav file"
            )

    def _empty_file(self) -> bytes:
        layout, bits = self.layout, INTEGER_BITS[self.layout.encoding]
        stream = int(layout.rate) << 44 | (layout.channels - 1) << 41 | (bits - 1) << 36
        return b"fLaC\x80\0\0\x22" + struct.pack(">HH6xQ16x", 4096, 4096, stream)  # STREAMINFO


class OggWriter(_CompressedWriter):
    format_name = "OGG"
    encodings = ("vorbis",)
    outlet_class = _OggOutlet

    @classmethod
    def check(cls, layout: Layout) -> None:
        check_audio(cls.format_name, layout, 200_000, 255)
