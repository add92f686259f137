"""Telling systemd that the service is ready and alive, by the protocol of sd_notify(3)."""

import os
import socket
import time
from contextlib import suppress


class Systemd:
    """Does nothing unless systemd is listening."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        period = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._interval = int(period) / 4e6 if period.isdecimal() and is_ours else 0.0
        self._due, self._state = 0.0, ""

    def ready(self) -> None:
        self._enter("READY=1")

    def stopping(self) -> None:
        self._enter("STOPPING=1")

    def is_due(self) -> bool:
        return bool(self._interval) and time.monotonic() >= self._due

    def alive(self) -> None:
        if self.is_due():
            self._due = time.monotonic() + self._interval
            self._send("WATCHDOG=1")

    def _enter(self, state: str) -> None:
        if state != self._state:
            self._send(state)
        self._state = state

    def _send(self, text: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto(text.encode(), self._address)
