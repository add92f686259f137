"""No accepted change takes the stream down."""

import os
import signal
import threading
import time

import numpy as np
import pytest

from running import command, service, wait_until, write_pipeline
from unsmear import Client, InputError, Pipeline, RunError, Sender
from unsmear.control.changes import timeline
from unsmear.control.rpc import client as client_module
from unsmear.formats import settled_files
from unsmear.nodes import Gain
from unsmear.pipeline.running.stage import Stage

RLS = [
    {"name": "src", "type": "signal", "seed": 1},
    {"name": "eq", "type": "rls", "length": 8, "reference": "src"},
]
FRAGILE = """
import os, time
from unsmear.nodes.custom import Engine, Node, Settings, live

class FragileSettings(Settings):
    fault: str = live("none", "how it fails")

class FragileEngine(Engine):
    def __init__(self, settings, ports):
        super().__init__(settings, ports)
        if settings.fault == "needs_file":
            open(os.path.join(os.path.dirname(__file__), "needed")).close()

    def run(self, x):
        fault = self.settings.fault if len(x) else "none"
        if fault == "raise" or (fault == "later" and os.path.exists(f"{__file__}.broken")):
            raise ValueError("broken")
        if fault == "crash":
            os._exit(3)
        time.sleep({"hang": 600, "slow": 0.25}.get(fault, 0))
        return x

class Fragile(Node):
    settings_class, engine_class = FragileSettings, FragileEngine
"""


def fragile(folder):
    (folder / "fragile.py").write_text(FRAGILE)
    return [
        {"name": "src", "type": "signal", "kind": "sine"},
        {"name": "frail", "type": f"{folder}/fragile.py:Fragile"},
        {"name": "level", "type": "gain"},
    ]


def start(nodes, **options):
    return Pipeline(**{"rate": 48000, "realtime": True, "nodes": nodes, **options}).start()


def flows(run):
    position = run.status()["stages"][-1]["position"]
    return wait_until(lambda: run.status()["stages"][-1]["position"] > position + 4800)


@pytest.mark.parametrize("placement", ["process", "inline"])
def test_a_change_that_cannot_keep_up_is_refused_with_its_cost(placement):
    with start(RLS, placement=placement) as run:
        with pytest.raises(InputError, match=r"eq: this cannot keep up.* take [\d.e+]+ s of work"):
            run.set({"eq": {"length": 2000}})
        assert run.set({"eq": {"length": 16}})["revision"] == 1
        assert flows(run) and run.status()["restarts"] == 0


def test_a_file_run_takes_its_time():
    source = {**RLS[0], "duration": 2**40}
    with start([source, RLS[1]], realtime=False, placement="inline", block=16) as run:
        assert run.set({"eq": {"length": 400}})["revision"] == 1


@pytest.mark.parametrize(
    ("fault", "placement", "cause"),
    [
        ("raise", "inline", "ValueError: broken"),
        ("raise", "process", "ValueError: broken"),
        ("crash", "process", "exited with status 3"),
        ("hang", "process", "stuck in node 'frail'"),
        ("slow", "inline", "for each second of signal"),
    ],
)
def test_a_change_that_a_stage_fails_on_is_taken_back_whole(tmp_path, fault, placement, cause):
    options = {"placement": placement, "state_dir": tmp_path / "state"}
    with start(fragile(tmp_path), **options) as run:
        run.set({"level": {"gain_db": -6}})
        try:
            run.set({"frail": {"fault": fault}, "level": {"gain_db": -20}})
        except RunError as error:  # unless it had been answered by then
            assert "was taken back" in str(error)
        status = wait_until(lambda: (now := run.status())["revision"] == 3 and now)
        assert [each["revision"] for each in status["taken_back"]] == [2]
        assert cause in status["notices"][0]
        assert (run.get("frail")["fault"], run.get("level")["gain_db"]) == ("none", -6)
        assert flows(run) and run.undo()["undoes"] == 1
    with start(fragile(tmp_path), **options) as run:
        assert run.get("frail")["fault"] == "none" and flows(run)


def test_a_kill_from_outside_takes_nothing_back(tmp_path):
    with start(fragile(tmp_path)) as run:
        run.set({"frail": {"fault": "harmless"}})
        os.kill(run.status()["stages"][0]["pid"], signal.SIGKILL)
        wait_until(lambda: run.status()["restarts"])
        assert (run.get("frail")["fault"], run.status()["taken_back"]) == ("harmless", [])


def test_kept_state_that_cannot_keep_up_is_set_aside(tmp_path, monkeypatch):
    nodes, state = [*RLS, {"name": "level", "type": "gain"}], tmp_path / "state"
    with monkeypatch.context() as faster_machine:
        faster_machine.setattr(timeline, "is_costly", lambda *_: False)
        with start(nodes, state_dir=state, rate=1, block=1) as run:
            run.set({"level": {"gain_db": -3}, "eq": {"length": 2000}}, fade=0)
    log = state / "state.jsonl"
    log.write_text(
        log.read_text()
        .replace('"rate":1.0', '"rate":48000.0')
        .replace('"rate": 1.0', '"rate": 48000.0')
    )
    for notices in (1, 0):
        with start(nodes, state_dir=state) as run:
            assert (run.get("eq")["length"], run.get("level")["gain_db"]) == (8, -3)
            assert sum("cannot keep up" in each for each in run.status()["notices"]) == notices
    assert "2000" in (state / "state.1.jsonl").read_text()


@pytest.mark.parametrize("fault", ["needs_file", "later"])
def test_kept_state_that_no_longer_works_is_set_aside(tmp_path, fault):
    (tmp_path / "needed").touch()
    with start(fragile(tmp_path), state_dir=tmp_path / "state") as run:
        run.set({"frail": {"fault": fault}})
    (tmp_path / "needed").rename(tmp_path / "fragile.py.broken")
    for notices in (1, 0):
        with start(fragile(tmp_path), state_dir=tmp_path / "state") as run:
            wait_until(lambda: run.get("frail")["fault"] == "none" and not run.status()["pending"])
            assert flows(run) and sum("set aside" in n for n in run.status()["notices"]) == notices


ONES = [
    {"name": "src", "type": "signal", "kind": "sine", "frequency": 0.001},
    {"name": "level", "type": "gain"},
]


def test_a_waiting_change_shows_across_a_restart_and_can_be_cancelled(tmp_path):
    with start(ONES, state_dir=tmp_path) as run:
        first = run.set({"level": {"gain_db": -6}}, at="1 h", fade=7)["revision"]
        second = run.set({"level": {"gain": 2}}, at="2 h")["revision"]
        waiting = run.status()["pending"]
    wanted = {"revision": first, "at": 3600 * 48000, "fade": 7}
    assert waiting[0] == {**wanted, "changes": {"level": {"gain_db": -6}}}
    with start(ONES, state_dir=tmp_path) as run:
        assert run.status()["pending"] == waiting
        assert run.cancel(first) == {"cancelled": first, "at": wanted["at"]}
        with pytest.raises(InputError, match="1 is not waiting"):
            run.cancel(first)
    with start(ONES, state_dir=tmp_path) as run:
        assert [each["revision"] for each in run.status()["pending"]] == [second]


def test_a_cancelled_change_leaves_no_trace_in_later_ones_or_in_a_replay(tmp_path):
    inlet = {"name": "in", "type": "zmq_source", "endpoint": "tcp://127.0.0.1:*", "bind": True}
    sink = {"name": "out", "type": "file_sink", "path": tmp_path / "out.npy"}
    options = {"record": tmp_path / "kept", "control": {"endpoint": "tcp://127.0.0.1:*"}}
    with start([inlet, ONES[1], sink], realtime=False, **options) as run:
        run.set({"level": {"gain_db": -20}}, at=100, fade=0)
        run.set({"level": {"gain": 2}}, at=200, fade=0)
        assert command("ctl", "cancel", 1, "-e", run.endpoint).returncode == 0
        with Sender(run.status()["nodes"]["in"]["endpoint"], bind=False) as sender:
            sender.send(np.ones(300, "float32"))
        run.wait()
    Pipeline.replay(tmp_path / "kept").run()
    for path in (tmp_path / "out.npy", tmp_path / "kept" / "replay" / "out.npy"):
        assert np.load(path).ravel().tolist() == [1] * 200 + [2] * 100


@pytest.mark.parametrize("method", ["set", "reload"])
@pytest.mark.parametrize("keeps_it_open", [False, True])
def test_a_file_that_is_being_written_is_read_whole(tmp_path, method, keeps_it_open):
    taps = tmp_path / "taps.txt"
    taps.write_text("1\n")
    path = write_pipeline(
        tmp_path,
        [ONES[0], {"name": "f", "type": "fir", "taps": "taps.txt"}],
        rate=8000,
        realtime=True,
        placement="inline",
    )

    def write():
        with taps.open("a", buffering=1) as held:
            for _ in range(2 if keeps_it_open else 0):
                time.sleep(0.5)
                held.write("0.5\n" * 20)
        for _ in range(0 if keeps_it_open else 40):
            with taps.open("a") as file:
                file.write("0.5\n")
            time.sleep(0.01)

    with Pipeline.load(path).start() as run:
        taps.write_text("0.5\n")
        (writer := threading.Thread(target=write)).start()
        run.reload() if method == "reload" else run.set({"f": {"taps": "taps.txt"}})
        writer.join()
        assert run.get("f")["taps"] == [0.5] * 41


def test_a_file_that_never_settles_is_refused(tmp_path, monkeypatch):
    (path := tmp_path / "taps.txt").touch()
    monkeypatch.setattr(settled_files, "MAX_WAIT_SECONDS", 0.2)

    def read():
        settled_files.note_read(path)
        path.write_text(path.read_text() + "1\n")

    with pytest.raises(InputError, match=r"taps\.txt is still being written"):
        settled_files.once_settled(read)


def test_a_mute_does_not_wait_behind_long_fades():
    node, ones = Gain(), np.ones(64)
    node.process(ones)
    for step in range(100):
        node.set(gain=1 + step / 100, fade=f"{100 - step * 0.1} s")
        before = node.process(ones)[-1]
    node.set(gain=0, fade=480)
    y = node.process(np.ones(600))
    np.testing.assert_allclose(y, before * np.maximum(1 - np.arange(600) / 480, 0), atol=1e-4)


@pytest.mark.parametrize("victim", [0, 1])
def test_a_fade_goes_on_after_a_restart(tmp_path, victim):
    np.save(tmp_path / "ones.npy", np.ones(800))
    nodes = [
        {"name": "src", "type": "file_source", "path": "ones.npy", "loop": True},
        {"name": "first", "type": "gain"},
        {"name": "level", "type": "gain", "gain": 0.125},
        {"name": "out", "type": "file_sink", "path": "out.npy"},
    ]
    with service(tmp_path, nodes, rate=8000, block=64) as running:
        at = running.client.set({"level": {"gain": 1.125}, "first": {"gain": 2}}, fade=80000)["at"]
        running.reach(at + 1000)
        os.kill(running.client.status()["stages"][victim]["pid"], signal.SIGKILL)
        wait_until(lambda: running.client.status()["restarts"])
        running.reach(running.client.status()["position"] + 1000)
        running.client.stop()
    y = np.load(tmp_path / "out.npy").ravel()
    share = np.maximum(np.arange(len(y)) - at, 0) / 80000
    assert y[-500:].all()
    np.testing.assert_allclose(y[y != 0], ((1 + share) * (0.125 + share))[y != 0], atol=1e-5)


def test_a_client_outwaits_a_compilation_unless_given_a_timeout(monkeypatch):
    prepare = Stage.prepare

    def slowly(self, ticket, nodes, fade, guarded=False):
        time.sleep(1.2)
        prepare(self, ticket, nodes, fade, guarded)

    slowly.__name__ = "prepare"
    monkeypatch.setattr(Stage, "prepare", slowly)
    monkeypatch.setattr(client_module, "DEFAULT_TIMEOUT", 0.5)
    control = {"endpoint": "tcp://127.0.0.1:*"}
    with start(ONES, placement="inline", control=control) as run:
        with Client(run.endpoint) as client:
            assert client.set({"level": {"gain": 2}})["revision"] == 1
        with Client(run.endpoint, timeout=0.3) as client, pytest.raises(TimeoutError):
            client.set({"level": {"gain": 3}})
        wait_until(lambda: run.status()["revision"] == 2)
