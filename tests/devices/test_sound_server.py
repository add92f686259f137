"""Routing on real PulseAudio and PipeWire, heard by their own `parec`."""

import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile

from running import PATIENCE, service, unsmear, wait_until, write_pipeline
from sound_servers import pipewire, pulse

RATE = 48000
SURROUND = "front-left,front-right,rear-left,rear-right,front-center,lfe"
SOURCE = {"name": "in", "type": "audio_source", "stage": "all"}
SINK = {"name": "out", "type": "audio_sink", "latency": "200 ms", "stage": "all"}
TONE = {"type": "signal", "kind": "sine", "frequency": 1000, "amplitude": 0.25}


class Desktop:
    def __init__(self, server, folder):
        self.env = {k: v for k, v in server.env.items() if k not in ("PULSE_SINK", "PULSE_SOURCE")}
        self.folder = folder

    def pactl(self, *words):
        done = subprocess.run(["pactl", *words], env=self.env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def add(self, name, layout="front-left,front-right", rate=RATE):
        form = f"channel_map={layout}", f"channels={layout.count(',') + 1}", f"rate={rate}"
        module = self.pactl(
            "load-module",
            "module-null-sink",
            f"sink_name={name}",
            "format=float32le",
            "norewinds=1",
            *form,
        )
        wait_until(lambda: name in self.sinks())
        return module

    def sinks(self):
        return [line.split()[1] for line in self.pactl("list", "short", "sinks").splitlines()]

    def make_default(self, name):
        self.pactl("set-default-sink", name)
        wait_until(lambda: self.pactl("get-default-sink") == name)

    @contextmanager
    def _running(self, *words):
        with subprocess.Popen(words, env=self.env, stdout=subprocess.PIPE) as process:
            try:
                yield process
            finally:
                process.kill()

    @contextmanager
    def listening(self, sink, layout="front-left,front-right"):
        """Gives a function that returns each channel's peak over the next quarter second."""
        count = layout.count(",") + 1
        form = (
            f"--channels={count}",
            f"--channel-map={layout}",
            f"--rate={RATE}",
            "--format=float32le",
        )
        with self._running("parec", "-d", f"{sink}.monitor", "--latency-msec=50", *form) as parec:
            yield lambda: np.abs(
                np.frombuffer(parec.stdout.read(count * RATE), "f").reshape(-1, count)
            ).max(0)

    def playing(self):
        """A program that plays a tone of amplitude 0.5 to the default output."""
        tone = 0.5 * np.sin(2 * np.pi * 1000 * np.arange(RATE * 60) / RATE)
        soundfile.write(path := self.folder / "tone.wav", np.c_[tone, tone], RATE)
        return self._running("paplay", path)


@pytest.fixture(params=["pulseaudio", "pipewire"])
def desktop(request, tmp_path):
    with (pulse if request.param == "pulseaudio" else pipewire)(tmp_path) as server:
        yield Desktop(server, tmp_path)


def test_when_the_output_goes_it_is_silent_until_that_device_returns(desktop, tmp_path):
    desktop.add("virtual")
    real = desktop.add("real")
    desktop.make_default("virtual")
    env = {**desktop.env, "PULSE_SINK": "real", "PULSE_SOURCE": "virtual.monitor"}
    nodes = [SOURCE, TONE, {"type": "mix", "inputs": ["in", "signal"], "stage": "all"}, SINK]
    nodes[0], nodes[-1] = ({**node, "device": "pulse"} for node in (SOURCE, SINK))
    with service(tmp_path, nodes, env=env, rate=RATE) as running:
        with desktop.listening("real") as peaks:
            wait_until(lambda: peaks().min() > 0.2)
        with desktop.listening("virtual") as peaks:
            desktop.pactl("unload-module", real)
            while running.client.status()["nodes"]["out"]["connected"]:
                assert not peaks().any()
            assert not any(peaks().any() for _ in range(8))  # it tries again meanwhile
        desktop.add("real")
        with desktop.listening("real") as peaks:
            wait_until(lambda: peaks().min() > 0.2)


def test_playing_into_its_own_input_is_refused(desktop, tmp_path):
    desktop.add("real")
    nodes = [{**SOURCE, "device": "real.monitor"}, {**SINK, "device": "real"}]
    done = unsmear("check", write_pipeline(tmp_path, nodes), env=desktop.env)
    assert done.returncode == 2 and "go round for ever" in done.stderr


@pytest.mark.parametrize(
    ("layout", "nodes", "heard"),
    [
        (SURROUND, [TONE, {**SINK, "channels": [3]}], [2]),
        (SURROUND, [TONE, {**SINK, "channels": ["FL"]}], [0]),
        ("front-left,front-right,lfe", [TONE, {**SINK, "channels": ["lfe"]}], [2]),
        (SURROUND, [{**TONE, "channels": 6}, {"type": "peq", "path": "apo.txt"}, SINK], [5]),
    ],
)
def test_channels_go_where_they_are_addressed(desktop, tmp_path, layout, nodes, heard):
    (tmp_path / "apo.txt").write_text("Channel: L R C RL RR\nPreamp: -120 dB\n")
    desktop.add("room", layout)
    desktop.make_default("room")
    with (
        service(tmp_path, nodes, env=desktop.env, rate=RATE),
        desktop.listening("room", layout) as peaks,
    ):
        wait_until(lambda: peaks().max() > 0.2)
        levels = peaks()
    assert list(np.flatnonzero(levels > 1e-4)) == heard
    assert levels.max() == pytest.approx(0.25, abs=0.005)


def test_measure_sweeps_only_the_output_that_is_asked_for(desktop, tmp_path):
    desktop.add("room", SURROUND)
    words = ["--output-device", "room", "--input-device", "room.monitor", "--output-channel", "FL"]
    words += ["--duration", "0.3 s", "--length", "50 ms", "--repeats", 1, "--no-plot"]
    codes = [
        unsmear(
            "measure", *words, "--input-channel", heard, env=desktop.env, cwd=tmp_path
        ).returncode
        for heard in (1, 3)
    ]
    assert codes == [0, 1]


def test_system_takes_the_default_follows_the_rate_and_puts_all_back(desktop, tmp_path):
    real = desktop.add("real")
    desktop.make_default("real")
    sinks, endpoint = (
        desktop.sinks(),
        {"endpoint": f"ipc://{desktop.env['XDG_RUNTIME_DIR']}/control"},
    )
    soundfile.write(tmp_path / "half.wav", np.eye(400, 1, -200) / 2, RATE, "FLOAT")
    nodes = [
        SOURCE,
        {"type": "gain", "stage": "all"},
        {"type": "fir", "taps": "half.wav", "stage": "all"},
        SINK,
    ]

    def started():
        return service(tmp_path, nodes, "--system", env=desktop.env, rate=RATE, control=endpoint)

    def hears(level):
        with desktop.playing(), desktop.listening("real") as peaks:
            wait_until(lambda: np.abs(peaks() / level - 1).max() < 0.01)

    def is_in_the_path():
        return desktop.pactl("get-default-sink") == "unsmear"

    with started() as running:
        wait_until(is_in_the_path)
        running.process.kill()
        running.process.wait(PATIENCE)
    with started() as running:
        wait_until(lambda: "programs now play" in running.log and is_in_the_path())
        assert "was killed" in running.log
        hears(0.25)
        running.client.set({"gain": {"gain": 0.5}})
        hears(0.125)
        for _ in range(2):
            running.client.save()
            saved = (tmp_path / "pipeline.yaml").read_text()
            assert "0.5" in saved and "device" not in saved and "channels" not in saved
        assert not running.client.reload()["changed"]
        desktop.pactl("unload-module", real)
        desktop.add("real", rate=44100)
        wait_until(lambda: running.log.count("programs now play") == 2 and is_in_the_path())
        assert running.client.status()["rate"] == 44100
        hears(0.125)
        running.process.terminate()
        assert running.exit_code() == 0
    assert sorted(desktop.sinks()) == sorted(sinks)
    wait_until(lambda: desktop.pactl("get-default-sink") == "real")


def test_the_users_unit_is_one_that_systemd_takes(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    (folder := tmp_path / "100% my $music").mkdir()
    assert unsmear("init", "--service", cwd=folder).returncode == 0
    unit = tmp_path / "systemd" / "user" / "unsmear.service"
    assert '100%% my $$music/config.yaml" "--quiet" --system' in unit.read_text()
    checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")
    assert "File exists" in unsmear("init", "--service", cwd=folder).stderr
