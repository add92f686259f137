import json

import numpy as np
import pytest
import zmq

from running import service, unsmear, wait_until
from unsmear import InputError, Pipeline

RATE = 48000


def steady(folder, *nodes):
    """A constant 1 through `nodes`, into out.npy."""
    np.save(folder / "one.npy", np.ones(1000))
    source = {"name": "one", "type": "file_source", "path": folder / "one.npy", "loop": True}
    return [source, *nodes, {"name": "out", "type": "file_sink", "path": folder / "out.npy"}]


def set_ahead(send, position_now, offset=0):
    """Send a change for a mid-block sample that is still to come, however slow this machine is."""
    lead = 4096
    while True:
        try:
            return send(position_now() // 256 * 256 + lead + 101 + offset)
        except InputError as error:
            assert "is past" in str(error)
            lead *= 2


def reach(run, position):
    wait_until(lambda: run.status()["stages"][-1]["position"] > position)


def test_one_set_from_a_plain_socket_changes_two_processes_on_one_sample(tmp_path):
    nodes = steady(
        tmp_path, {"name": "a", "type": "gain"}, {"name": "b", "type": "fir", "taps": [1]}
    )
    with service(tmp_path, nodes, rate=RATE) as running, zmq.Context() as context:
        assert len(set(running.pids().values())) == 2
        with context.socket(zmq.REQ) as socket:
            socket.connect(running.endpoint)

            def call(method, **params):
                socket.send_json({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
                reply = socket.recv_json()
                if "error" in reply:
                    raise InputError(reply["error"]["message"])
                return reply["result"]

            with pytest.raises(InputError, match=r"changes\.b\.taps"):
                call("set", changes={"a": {"gain": 7}, "b": {"taps": []}})
            assert (call("get", node="a")["gain"], call("status")["revision"]) == (1, 0)
            changes = {"a": {"gain": 2}, "b": {"taps": [3]}}
            first = set_ahead(
                lambda at: call("set", changes=changes, at=at, fade=0),
                lambda: call("status")["position"],
            )
            running.reach(first["at"] + 1)
            second = call("set", changes={"b": {"taps": [-3]}})
            assert call("get", node="b")["taps"] == [-3]
            assert (first["revision"], second["revision"], call("status")["revision"]) == (1, 2, 2)
            running.reach(second["at"] + 1000)
            call("stop")
        assert running.exit_code() == 0
    y = np.load(tmp_path / "out.npy")
    assert first["at"] % 256 == 101
    ramp = np.clip((np.arange(len(y)) - second["at"]) / 480, 0, 1)
    expected = np.where(np.arange(len(y)) < first["at"], 1, 6 - 12 * ramp)
    np.testing.assert_allclose(y, expected, atol=1e-6)


@pytest.mark.parametrize("placement", ["inline", "process"])
def test_a_change_is_not_undone_by_one_prepared_before_it(tmp_path, placement):
    nodes = steady(tmp_path, {"name": "first", "type": "gain"}, {"name": "g", "type": "gain"})
    schedule = [{"at": "1 h", "changes": {"g": {"gain_db": -20}}}]
    options = {"rate": RATE, "realtime": True, "placement": placement, "schedule": schedule}
    with Pipeline(nodes=nodes, **options).start() as run:
        later = set_ahead(
            lambda at: run.set({"g": {"gain_db": 20}}, at=at, fade=0),
            lambda: run.status()["position"],
            offset=RATE // 2 // 256 * 256,
        )
        sooner = run.set({"g": {"gain": 3}}, fade=0)
        reach(run, max(later["at"], sooner["at"]))
        assert run.get("g") == {"gain": 3, "gain_db": 20, "mute": False}
        assert run.status()["pending"] == []
    y = np.load(tmp_path / "out.npy")
    n = np.arange(len(y))
    np.testing.assert_allclose(
        y, np.where(n < sooner["at"], 1, 3) * np.where(n < later["at"], 1, 10)
    )


def test_a_taps_file_is_read_again_each_time_it_is_set(tmp_path):
    nodes = steady(tmp_path, {"name": "eq", "type": "fir", "taps": [1]})
    with Pipeline(nodes=nodes, rate=RATE, realtime=True, placement="inline").start() as run:
        for taps in ([0.5, 0.25], [2.0]):
            np.savetxt(tmp_path / "taps.txt", taps)
            reply = run.set({"eq": {"taps": tmp_path / "taps.txt"}})
            assert run.get("eq")["taps"] == taps
        (tmp_path / "taps.txt").unlink()
        run.set({"eq": {"max_length": 100}})
        assert run.get("eq")["taps"] == [2]
        reach(run, reply["at"] + 1000)
    assert np.load(tmp_path / "out.npy")[-1] == 2


def test_refused_changes_leave_the_stream_alone(tmp_path):
    nodes = steady(tmp_path, {"name": "g", "type": "gain"})
    with Pipeline(nodes=nodes, rate=RATE, realtime=True, placement="inline").start() as run:
        reach(run, 1)
        for changes, options, words in [
            ({"g": {"gain": 2}}, {"at": 0}, "is past"),
            ({"g": {"gain": 2}}, {"fade": -1}, "fade: -1 is out of range"),
            ({"g": {"gain": "2j"}}, {}, "real output complex"),
            ({"g": {"gain": 2, "input": "one"}}, {}, "cannot change while"),
            ({"g": {"gain": 2}, "out": {"path": tmp_path / "b.npy"}}, {}, "cannot change while"),
            ({"gg": {"gain": 2}}, {}, "did you mean 'g'"),
            ({"g": 2}, {}, "names no setting"),
            ({}, {}, "is empty"),
        ]:
            with pytest.raises(InputError, match=words):
                run.set(changes, **options)
        assert run.status()["revision"] == 0
    assert (np.load(tmp_path / "out.npy") == 1).all()


def test_when_one_stage_refuses_to_prepare_no_other_changes(tmp_path, monkeypatch):
    from unsmear.nodes.filters.fir import FirEngine

    nodes = steady(tmp_path, {"type": "gain"}, {"type": "fir", "taps": [1]})
    with Pipeline(nodes=nodes, rate=RATE, realtime=True, placement="inline").start() as run:
        with monkeypatch.context() as patch:
            patch.setattr(FirEngine, "warm", lambda self: bytearray(2**60))
            with pytest.raises(RuntimeError, match="fir: MemoryError"):
                run.set({"gain": {"gain": 2}, "fir": {"taps": [2]}})
        reach(run, run.set({"fir": {"max_length": 9}})["at"])
    assert (np.load(tmp_path / "out.npy") == 1).all()


def test_a_live_run_equals_its_changes_replayed_as_a_schedule(tmp_path):
    rng = np.random.default_rng(2)
    nodes = [
        {"name": "src", "type": "signal", "seed": 1},
        {"name": "room", "type": "channel", "taps": [1, 0.5, 0.2], "max_length": 65536},
        {"name": "eq", "type": "lms", "reference": "src"},
        {"name": "out", "type": "file_sink", "path": tmp_path / "out.npy"},
    ]
    schedule = []
    with Pipeline(nodes=nodes, rate=RATE, realtime=True).start() as run:
        for length in (65536, 3, 500, 3):
            taps = np.r_[1, rng.normal(size=length - 1) / length]
            changes = {"room": {"taps": taps}, "eq": {"step": rng.uniform(0.1, 0.5)}}
            schedule.append({"at": run.set(changes)["at"], "changes": changes})
    live = np.load(tmp_path / "out.npy")
    nodes[0]["duration"] = len(live)
    Pipeline(nodes=nodes, rate=RATE, placement="inline", schedule=schedule).run()
    assert np.load(tmp_path / "out.npy").tobytes() == live.tobytes()


def test_ctl_drives_a_running_pipeline(tmp_path):
    nodes = steady(tmp_path, {"name": "eq", "type": "fir", "taps": [1]})
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere/taps.txt").write_text("0.5\n0.25\n")
    with service(tmp_path, nodes, rate=RATE) as running:

        def ctl(*arguments):
            return unsmear("ctl", *arguments, "-e", running.endpoint, cwd=tmp_path / "elsewhere")

        assert json.loads(ctl("set", "eq.taps=taps.txt", "--fade", "1 ms").stdout)["revision"] == 1
        assert json.loads(ctl("get", "eq").stdout)["taps"] == [0.5, 0.25]
        refused = ctl("set", "eq.tapz=[1]")
        assert (refused.returncode, "did you mean 'taps'?" in refused.stderr) == (2, True)
        assert json.loads(ctl("status").stdout)["state"] == "running"
        assert json.loads(ctl("stop").stdout)["position"] == len(np.load(tmp_path / "out.npy"))
        assert running.exit_code() == 0
        gone = ctl("status", "--timeout", "0.05")
        assert (gone.returncode, "nothing answers" in gone.stderr) == (1, True)


def test_nothing_compiles_once_running(tmp_path):
    """Loading a cached kernel counts too: numba then tries what an empty cache would compile."""
    nodes = [
        {"name": "src", "type": "signal", "seed": 1},
        {"name": "room", "type": "channel", "taps": [1, 0.5]},
        {"name": "hiss", "type": "noise", "snr_db": 30},
        {"name": "late", "type": "delay", "delay": 3},
        {"name": "eq", "type": "lms", "reference": "src"},
        {"name": "fit", "type": "wiener", "reference": "src"},
    ]
    env = {"NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
    with service(tmp_path, nodes, rate=RATE, block=441, env=env) as running:
        at_start = running.log.count("[cache]")
        for changes in [
            {"room": {"taps": [0.001] * 5000}, "hiss": {"distribution": "uniform", "rms": 0.1}},
            {"src": {"kind": "pink"}, "eq": {"normalized": False, "step": 1e-4, "leak": 1e-4}},
            {"src": {"kind": "sine"}, "eq": {"frozen": True, "length": 7}, "fit": {"length": 9}},
            {"room": {"taps": [1]}, "late": {"delay": 999}, "fit": {"output": "error"}},
        ]:
            running.reach(running.client.set(changes, fade=333)["at"] + 3000)
        assert running.log.count("[cache]") == at_start > 0
