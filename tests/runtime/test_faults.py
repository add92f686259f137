import os
import runpy
import signal
import subprocess
import sys

import numpy as np
import pytest

from running import ROOT, is_alive, service, wait_until
from unsmear import Pipeline, RunError
from unsmear.formats.frame import Frame
from unsmear.pipeline.running.stage import Stage
from unsmear.runtime import hang_detection
from unsmear.runtime.messages import pack, unpack

ROOM = [0.9, -0.4, 0.2]
TROUBLE = """
import os, time
from unsmear.nodes.dynamics.gain import Gain, GainEngine

class TroubleEngine(GainEngine):
    def run(self, x, *others):
        if len(x) and os.path.exists(flag := os.environ["FLAGS"] + "/stick"):
            os.remove(flag)
            time.sleep(1000)
        if len(x) and os.path.exists(os.environ["FLAGS"] + "/crash"):
            os._exit(3)
        return x

class Trouble(Gain):
    engine_class = TroubleEngine
"""


def until_restarts(running, count):
    wait_until(lambda: running.client.status()["restarts"] >= count)


def test_a_short_chaos_run():
    chaos = runpy.run_path(str(ROOT / "benchmarks" / "chaos.py"))
    figures = chaos["run"](seed=3, changes=60, kills=3, malformed=300)
    assert not chaos["failures_in"](figures), figures
    assert figures["changes"] > 40 and figures["malformed_frames_counted"] > 0
    assert figures["samples_delivered"] > figures["samples_sent"] / 2


def test_every_stage_comes_back_in_step_with_its_taps_and_changes(tmp_path):
    def nodes(path):
        return [
            {"name": "src", "type": "signal", "kind": "white", "seed": 1, "stage": "first"},
            {"name": "slow", "type": "resample", "output_rate": 6000, "stage": "middle"},
            {"name": "room", "type": "fir", "taps": ROOM, "stage": "middle"},
            {"name": "eq", "type": "lms", "input": "slow", "reference": "room", "length": 3},
            {"name": "level", "type": "gain", "input": "room", "stage": "eq"},
            {"name": "out", "type": "file_sink", "path": tmp_path / path},
        ]

    schedule = [{"at": 30000, "fade": 0, "changes": {"level": {"gain": 0.5}}}]
    options = {"rate": 8000, "block": 50, "schedule": schedule}
    with service(tmp_path, nodes("live.npy"), **options) as running:
        client = running.client
        running.reach(6000)
        client.set({"eq": {"step": 1e-9}})  # from here on it cannot learn the room again
        for count, victim in enumerate(("eq", "first", "middle"), 1):
            os.kill(running.pids()[victim], signal.SIGKILL)
            until_restarts(running, count)
        sound = max(client.status()["position"], 30000) + 1000  # past every gap and filter
        running.reach(sound + 2000)
        # What the sink holds when it is stopped below is lost, so this much must be on disk.
        wait_until(lambda: (tmp_path / "live.npy").stat().st_size >= 3 * sound + 1024)
        learnt, status = client.get("eq"), client.status()
        np.testing.assert_allclose(learnt["taps"], ROOM, atol=0.02)
        assert learnt["step"] == 1e-9 and status["revision"] == 2
        assert [stage["restarts"] for stage in status["stages"]] == [1, 1, 1]
        # The end of the stream goes to a stage that will never read it.
        os.kill(pid := running.pids()["eq"], signal.SIGSTOP)
        total = client.stop()["position"]
        assert running.exit_code() == 0 and not is_alive(pid)

    whole = nodes("whole.npy")
    whole[0]["duration"] = total
    Pipeline(nodes=whole, placement="inline", **options).run()
    live, whole = np.load(tmp_path / "live.npy").ravel(), np.load(tmp_path / "whole.npy").ravel()
    assert len(live) == len(whole)
    after = slice((sound - 100) * 3 // 4, sound * 3 // 4)
    np.testing.assert_allclose(live[after], whole[after], atol=1e-5)
    counted = status["counters"]
    wrong = np.count_nonzero(abs(live - whole)[: after.stop] > 1e-5)
    assert wrong <= counted["gap_samples"] * 3 / 4 + 140 * counted["gaps"]  # the filters' length


def test_a_stuck_node_is_restarted_and_a_crash_loop_ends_the_run(tmp_path):
    (tmp_path / "trouble.py").write_text(TROUBLE)
    nodes = [
        {"type": "signal", "kind": "sine", "frequency": 100},
        {"name": "bad", "type": "trouble.py:Trouble"},
        {"type": "null_sink"},
    ]
    with service(tmp_path, nodes, rate=8000, env={"FLAGS": str(tmp_path)}) as running:
        (tmp_path / "stick").touch()
        until_restarts(running, 1)
        running.reach(running.client.status()["position"] + 1)
        (tmp_path / "crash").touch()
        assert running.exit_code() == 1
    assert "stage 'bad' is in a crash loop" in running.log
    assert "exited with status 3" in running.log


def last_stage(realtime):
    nodes = [
        {"name": "src", "type": "signal", "kind": "impulse", "stage": "first"},
        {"name": "level", "type": "gain", "stage": "last"},
    ]
    plan = Pipeline(rate=8000, nodes=nodes, realtime=realtime)._plan
    events = []
    stage = Stage(lambda event, **details: events.append((event, details)))
    spec = plan.stage_spec(plan.stages[-1], plan.settings)
    stage.build(unpack(pack({**spec, "sends": ["level"]})))
    return stage, events


def ones(position, tickets=()):
    return Frame(position, 4, tickets, signals={"src": np.ones((4, 1), np.float32)})


def test_a_change_whose_frame_was_lost_is_made_once_and_its_fade_is_under_way():
    stage, events = last_stage(realtime=True)
    stage.prepare(7, {"level": {"settings": {"gain": 3}, "changed": ["gain"]}}, fade=1000)
    frames = [ones(0), ones(12, (7,)), ones(12, (7,)), ones(16, (7,))]
    stage._pass_on(iter(frames))
    assert events == [
        ("gap", {"at": 4, "count": 8}),
        ("applied", {"tickets": [7], "position": 12}),
    ]
    np.testing.assert_allclose(frames[1].signals["level"].ravel(), 1 + np.arange(8, 12) / 500)
    assert "level" not in frames[2].signals


def test_a_jump_fails_a_file_run():
    with pytest.raises(RunError, match="jumped from sample 4 to 12"):
        last_stage(realtime=False)[0]._pass_on(iter([ones(0), ones(12)]))


@pytest.mark.parametrize(
    ("pulse", "building", "verdict"),
    [
        (lambda n: {"node": None, "frames": 5}, False, None),  # idle, or held back
        (lambda n: {"node": "eq", "frames": n}, False, None),
        (lambda n: None, True, None),
        (lambda n: None, False, "stopped answering"),
        (lambda n: {"node": "eq", "frames": 5}, True, "was stuck in node 'eq'"),
    ],
)
def test_what_counts_as_a_hang(monkeypatch, pulse, building, verdict):
    clock = iter(np.arange(0, 10, 0.1))
    monkeypatch.setattr(
        hang_detection, "time", type("Clock", (), {"monotonic": lambda: next(clock)})
    )
    with subprocess.Popen([sys.executable, "-Ic", "input()"], stdin=subprocess.PIPE) as process:
        watch = hang_detection.Watchdog(process.pid, block_seconds=0.01)
        verdicts = [watch.look(pulse(n), building) for n in range(50)]
        process.kill()
    assert verdicts[:9] == [None] * 9 and verdicts[-1] == verdict
