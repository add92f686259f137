"""A serial port that may be unplugged and come back."""

import errno
import os
import time
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from unsmear.errors import InputError, MissingDevice, shown
from unsmear.formats.signals.sync_frames import SyncFrameParser
from unsmear.formats.text.lines import LineParser
from unsmear.nodes.sources.external_source import SampleReader

REOPEN_SECONDS = 0.2
#: Silence is longer than a USB adapter holds bytes back (16 ms on FTDI's), plus three bytes.
QUIET_SECONDS, QUIET_BITS = 0.025, 30
MAX_PORTS_LISTED = 12
_ABSENT = (errno.ENOENT, errno.ENODEV, errno.ENXIO)


def open_port(name: str, baud: int) -> Any:
    """8 data bits, no parity, one stop bit and no flow control."""
    try:
        import serial
    except ImportError:
        serial = None
    if not hasattr(serial, "Serial"):  # another package is also imported as `serial`
        raise InputError("serial ports need pyserial; run `pip install 'unsmear[serial]'`")
    try:
        return serial.Serial(name, baud, timeout=QUIET_SECONDS + QUIET_BITS / baud, exclusive=True)
    except Exception as error:  # pyserial lets the errors of termios and ioctl through
        is_missing = getattr(error, "errno", None) in _ABSENT or "FileNotFoundError" in str(error)
        kind = MissingDevice if is_missing else InputError
        raise kind(f"port {shown(name)} {_trouble(error, baud)}. {_ports()}") from None


def _trouble(error: Exception, baud: int) -> str:
    code = getattr(error, "errno", None)
    if code in _ABSENT:
        return "is not there; add `wait: true`, plug the device in, or set `port`"
    if code in (errno.EACCES, errno.EPERM):
        return (
            "may not be opened by this user; join its group, as in "
            "`sudo usermod -aG dialout $USER`, and log in again"
        )
    if code in (errno.EBUSY, errno.EAGAIN):
        return "is in use; close the other program, such as a serial monitor"
    cause = os.strerror(code) if code else error
    return f"does not open as a serial port at {baud:,} baud ({cause}); check `port` and `baud`"


def _ports() -> str:
    from serial.tools.list_ports import comports

    found = [
        port.device if port.description == "n/a" else f"{port.device} ({port.description})"
        for port in sorted(comports())[:MAX_PORTS_LISTED]
    ]
    return f"Serial ports here: {', '.join(found) or 'none'}"


class SerialReader(SampleReader):
    """`fetch` may outstay its timeout a little, so it belongs inside a `ReadAhead`."""

    def __init__(
        self,
        name: str,
        baud: int,
        parser: LineParser | SyncFrameParser,
        length: int | None,
        counters: Counter[str],
    ) -> None:
        self._name, self._baud, self._parser, self._counters = name, baud, parser, counters
        self._left, self.ended = length, length == 0
        self._port: Any = None
        #: Stays true once we close the port ourselves, which is no fault.
        self._connected = False

    def connect(self) -> None:
        self._port = open_port(self._name, self._baud)
        self._parser.join_midway()
        self._connected = True

    def fetch(self, timeout: float) -> np.ndarray | None:
        if self._port is None:
            time.sleep(REOPEN_SECONDS)
            with suppress(InputError):
                self.connect()
            return None
        try:
            data = self._port.read(self._port.in_waiting or 1)
        except OSError:
            self._counters["disconnections"] += 1
            self.close()
            self._connected = False
            data = b""
        x = self._parser.feed(data) if data else self._parser.pause()
        if self._left is not None:
            x = x[: self._left]
            self._left -= len(x)
            self.ended = not self._left
        return x

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError):
                port.close()

    def figures(self) -> dict[str, Any]:
        return {"device": self._name, "connected": self._connected, "refusal": self._parser.refusal}
