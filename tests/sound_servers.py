"""Private sound servers, which give real PortAudio streams with no hardware.

PortAudio lists devices once in a process, so use them from a subprocess that is given `.env`.
"""

import os
import shutil
import subprocess
import tempfile
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from running import wait_until


class Server:
    """`env` is a whole environment, in which this is the only sound server to be found."""

    def __init__(self, folder, runtime, command, probe, **variables):
        for program in (command[0], probe[0]):
            if not shutil.which(program):
                pytest.skip(f"{program} is not installed")
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PULSE_", "JACK_"))}
        self.env = {
            **inherited,
            "XDG_RUNTIME_DIR": runtime,
            "PULSE_SERVER": f"unix:{runtime}/native",
            "PULSE_COOKIE": f"{runtime}/cookie",
            "PULSE_STATE_PATH": runtime,
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={runtime}/no-bus",
            "JACK_DEFAULT_SERVER": f"unsmear-{uuid.uuid4().hex[:8]}",
            "JACK_NO_START_SERVER": "1",
            "JACK_NO_AUDIO_RESERVATION": "1",
            **variables,
        }
        self._command, self._probe = command, probe
        self._log = Path(folder) / f"{command[0]}.log"
        self.process = None

    def start(self):
        with self._log.open("a") as log:
            self.process = subprocess.Popen(self._command, env=self.env, stdout=log, stderr=log)
        wait_until(self._answers, 60)

    def _answers(self):
        assert self.process.poll() is None, self._log.read_text()
        return subprocess.run(self._probe, env=self.env, capture_output=True).returncode == 0

    def stop(self):
        if self.process and self.process.poll() is None:
            self.process.terminate()
            try:
                self.process.wait(10)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()

    def restart(self):
        self.stop()
        self.start()

    def routed(self, play, record):
        """PulseAudio: `env` for a program that plays into one sink and records another."""
        return {**self.env, "PULSE_SINK": play, "PULSE_SOURCE": f"{record}.monitor"}


@contextmanager
def _running(server):
    try:
        server.start()
        yield server
    finally:
        server.stop()


@contextmanager
def jack(folder, rate=48000, period=256, patient=False):
    """A JACK server whose duplex device, `system`, has two channels and records silence.

    A `patient` one waits for its clients, so that none of them misses a block.
    """
    waiting = ["--sync", "--timeout", "5000"] if patient else []
    command = ["jackd", "-r", *waiting, "-d", "dummy", "-r", str(rate), "-p", str(period)]
    with (
        tempfile.TemporaryDirectory() as runtime,
        _running(Server(folder, runtime, command, ["jack_lsp"])) as server,
    ):
        yield server


@contextmanager
def pulse(folder, sinks=("loop",), rate=48000, channels=2):
    """A PulseAudio server, whose device is `pulse`. By default it loops back through sinks[0]."""
    # Not under `folder`, because a socket's path holds only about 100 bytes.
    with tempfile.TemporaryDirectory() as runtime:
        form = f"rate={rate} channels={channels} format=float32le norewinds=1"
        modules = [f"module-null-sink sink_name={sink} {form}" for sink in sinks]
        modules.append(f"module-native-protocol-unix auth-anonymous=1 socket={runtime}/native")
        command = ["pulseaudio", "-n", "--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no"]
        command += [f"--load={module}" for module in modules]
        route = {"PULSE_SINK": sinks[0], "PULSE_SOURCE": f"{sinks[0]}.monitor"}
        with _running(Server(folder, runtime, command, ["pactl", "info"], **route)) as server:
            yield server


@contextmanager
def pipewire(folder):
    """PipeWire with its PulseAudio server and WirePlumber, and no sinks yet."""
    for program in ("pipewire", "pipewire-pulse", "wireplumber", "dbus-daemon"):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
    with tempfile.TemporaryDirectory() as runtime, ExitStack() as stack:
        own = dict.fromkeys(("XDG_STATE_HOME", "XDG_CONFIG_HOME"), runtime)
        own["PULSE_SERVER"] = f"unix:{runtime}/pulse/native"
        own["DBUS_SESSION_BUS_ADDRESS"] = bus = f"unix:path={runtime}/bus"
        for command, probe in (
            (["dbus-daemon", "--session", f"--address={bus}"], ["test", "-S", f"{runtime}/bus"]),
            (["pipewire"], ["pw-cli", "info", "0"]),
            (["wireplumber"], ["sh", "-c", "pw-cli ls Metadata | grep -q default"]),
            (["pipewire-pulse"], ["pactl", "info"]),
        ):
            server = stack.enter_context(_running(Server(folder, runtime, command, probe, **own)))
        yield server
