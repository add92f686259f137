"""Starting PortAudio processes: to look a device up, and to keep a stream open."""

import json
import os
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any, Literal

from unsmear.devices.discovery import Device
from unsmear.devices.rings import Rings
from unsmear.errors import InputError, MissingDevice
from unsmear.processes import start_module

OPEN_SECONDS = 30.0
#: A stream that has not called back for this long has lost its device.
SILENT_SECONDS = 2.0
WATCH_SECONDS = 0.25
RETRY_SECONDS = 1.0
CLOSE_SECONDS = 2.0
# Checking one pipeline asks about each device several times.
REMEMBER_SECONDS = 5.0


_found: dict[tuple[Any, ...], tuple[float, Device]] = {}


def forget_devices() -> None:
    _found.clear()


def look_up(
    name: str | int | None, kind: Literal["input", "output"], channels: int, rate: float | None
) -> Device:
    """The device, if it can run `channels` at `rate`, or else at its own."""
    key = (name, kind, channels, hash(frozenset(os.environ.items())))
    when, found = _found.get((*key, rate), (0.0, None))
    if found is None or time.monotonic() - when > REMEMBER_SECONDS:
        portaudio = _PortAudioProcess(
            look_up={"name": name, "kind": kind, "channels": channels, "rate": rate}
        )
        try:
            reply = portaudio.answer()
            found = Device(**{**reply, "positions": tuple(reply["positions"])})
        finally:
            portaudio.end()
        _found[*key, rate] = _found[*key, rate or found.rate] = time.monotonic(), found
    return found


class _PortAudioProcess:
    def __init__(self, module: str | None = None, **request: Any) -> None:
        self._process = start_module(
            module or "unsmear.devices.portaudio_process",
            json.dumps(request),
            stderr=subprocess.DEVNULL,  # ALSA and JACK chatter
        )

    def answer(self) -> dict[str, Any]:
        output = self._process.stdout
        assert output
        deadline = threading.Timer(OPEN_SECONDS, self.kill)
        deadline.start()
        try:
            line = output.readline()
        finally:
            deadline.cancel()
        if not line.startswith(b"{"):
            raise MissingDevice("the sound system does not answer; see what `unsmear devices` says")
        if "error" in (reply := json.loads(line)):
            raise (MissingDevice if reply["missing"] else InputError)(reply["error"])
        return reply

    def kill(self) -> None:
        self._process.kill()

    def end(self) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.communicate(timeout=CLOSE_SECONDS)
        self._process.kill()
        self._process.wait()


class StreamSupervisor:
    """Opens a stream, and opens it again whenever its device has gone and come back."""

    def __init__(self, rings: Rings, module: str | None = None) -> None:
        """`module` is run in place of `portaudio_process`, and calls its `main`."""
        self._rings, self._module, self._closing = rings, module, threading.Event()
        self._open()
        self._watcher = threading.Thread(target=self._watch, name="unsmear-device", daemon=True)
        self._watcher.start()

    def close(self) -> None:
        self._closing.set()
        while self._watcher.is_alive():
            if self._rings.counts.lost:
                self._portaudio.kill()  # it may be stuck in opening
            self._watcher.join(WATCH_SECONDS)

    def _open(self) -> None:
        self._portaudio = _PortAudioProcess(self._module, stream=asdict(self._rings.route))
        try:
            self._portaudio.answer()
        except BaseException:
            self._portaudio.kill()
            self._portaudio.end()
            raise

    def _watch(self) -> None:
        counts, route = self._rings.counts, self._rings.route
        patience = (SILENT_SECONDS + 2 * route.block / route.rate) / WATCH_SECONDS
        # Looks are counted, not timed, so that a suspended machine does not seem a lost device.
        tick, silent_looks = counts.tick_ns, 0
        while not self._closing.wait(WATCH_SECONDS):
            silent_looks = silent_looks + 1 if counts.tick_ns == tick else 0
            tick = counts.tick_ns
            if silent_looks >= patience:
                counts.lost, counts.losses, silent_looks = 1, counts.losses + 1, 0
                self._portaudio.kill()
                self._portaudio.end()
                if not self._reopen():
                    return
                counts.lost = 0
        self._portaudio.end()

    def _reopen(self) -> bool:
        while not self._closing.is_set():
            with suppress(InputError, OSError):
                self._open()
                return True
            self._closing.wait(RETRY_SECONDS)
        return False
