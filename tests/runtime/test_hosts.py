import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import zmq
from scipy.signal import lfilter

from hosts import addresses, hosted, ip, started, two_namespaces
from running import PATIENCE, ROOT, command, wait_until, write_pipeline
from unsmear import Client, Pipeline
from unsmear.errors import InputError, RunError
from unsmear.pipeline.planning.document import Document
from unsmear.runtime.hosts import remote_stage
from unsmear.runtime.hosts.local_settings import OwnFile

RATE = 8000
TAPS = [0.5, 0.25, -0.125]
NODES = [
    {"name": "in", "type": "file_source", "path": "in.npy", "rate": RATE, "stage": "a"},
    {"name": "up", "type": "gain", "stage": "a"},
    {"name": "eq", "type": "fir", "taps": "taps.npy", "stage": "b"},
    {"name": "down", "type": "gain", "stage": "c"},
    {"name": "out", "type": "file_sink", "path": "out.npy"},
]
LIVE = [
    {"name": "in", "type": "signal", "stage": "a"},
    {"name": "down", "type": "gain", "stage": "b"},
    {"name": "out", "type": "file_sink", "path": "out.npy"},
]


def two_folders(tmp_path, nodes=NODES, seconds=4, **options):
    """The controller's file and another host's, and the input. Only the first has the taps."""
    x = np.random.default_rng(1).integers(-999, 999, seconds * RATE).astype(np.float32)
    paths = []
    for side in ("near", "far"):
        (tmp_path / side).mkdir()
        np.save(tmp_path / side / "in.npy", x)
        paths.append(write_pipeline(tmp_path / side, nodes, rate=RATE, **options))
    np.save(tmp_path / "near/taps.npy", TAPS)
    return *paths, x


def both_gains(gain):
    return {"up": {"gain": gain}, "down": {"gain": gain}}


def expected(x, at, gain):
    """Small whole numbers and powers of two, so it is exact."""
    gains = np.where(np.arange(len(x)) < at, 1.0, gain)
    return lfilter(TAPS, 1, x * gains) * gains


@pytest.mark.parametrize("away", ["abc", "b", "ac"])
def test_any_mix_of_hosts_gives_the_same_samples(tmp_path, away):
    schedule = [{"at": 1001, "fade": 0, "changes": both_gains(2)}]
    near, far, x = two_folders(tmp_path, stages=addresses(*away), schedule=schedule)
    written, unused = (far, near) if "c" in away else (near, far)
    with ExitStack() as stack:
        for name in away:
            stack.enter_context(hosted(far, name))
        for _ in range(2 if away == "abc" else 1):  # the next run starts afresh
            result = Pipeline.load(near).run()
            assert np.array_equal(np.load(written.with_name("out.npy")), expected(x, 1001, 2))
            assert result["links"]["damaged"] == 0
    assert not unused.with_name("out.npy").exists()


def test_run_says_which_stage_it_waits_for(tmp_path, caplog):
    near, far, _ = two_folders(tmp_path, stages=addresses(*"abc"))
    with hosted(far, "a"), hosted(far, "c"), ThreadPoolExecutor() as pool:
        run = pool.submit(Pipeline.load(near).run)
        wait_until(lambda: "waiting for stage 'b' at tcp://127.0.0.1:" in caplog.text)
        with hosted(far, "b"):
            assert run.result(PATIENCE)["state"] == "finished"


@pytest.mark.parametrize(
    ("fault", "words"),
    [("release", "install one release"), ("shape", "node 3 is 'eq' (fir)"), ("input", "same file")],
)
def test_hosts_that_disagree_are_told_how(tmp_path, monkeypatch, fault, words):
    stages = addresses(*"abc")
    near, far, _ = two_folders(tmp_path, stages=stages)
    if fault == "shape":
        write_pipeline(
            far.parent, [*NODES[:2], {**NODES[2], "type": "iir"}, *NODES[3:]], stages=stages
        )
    elif fault == "input":
        np.save(far.with_name("in.npy"), np.zeros((9, 2), np.float32))
    with hosted(far, "a"), hosted(far, "b"), hosted(far, "c"):
        if fault == "release":
            monkeypatch.setattr(remote_stage, "release", lambda: "99.0")
        done = command("run", near)
    assert done.returncode == 2
    assert words in done.stderr


def test_code_and_paths_come_from_the_stages_own_file(tmp_path):
    near, far, _ = two_folders(tmp_path, stages=addresses("b", "c"))
    plan = Pipeline.load(near)._plan
    b, c = (
        {**plan.stage_spec(s, plan.settings), "input": "", "output": ""} for s in plan.stages[1:]
    )
    c["nodes"][0]["type"] = "other.py:Node"
    gain, sink = OwnFile(Document.load(far), "c").spec_from(c)["nodes"]
    assert (gain["type"], sink["settings"]["path"]) == ("gain", far.with_name("out.npy"))
    own, settings = OwnFile(Document.load(far), "b"), {"taps": str(near.with_name("taps.npy"))}
    b["nodes"][0]["settings"] = settings
    with pytest.raises(InputError, match="not in this host's pipeline file"):
        own.spec_from(b)
    with pytest.raises(InputError, match="not in this host's pipeline file"):
        own.changes_from({"eq": {"settings": settings}}, {"eq": RATE})


@pytest.mark.parametrize(
    ("stages", "options", "words"),
    [
        ({"bb": "tcp://127.0.0.1:5580"}, {}, "no such stage; did you mean 'b'?"),
        ({"b": "tcp://127.0.0.1:5580"}, {"placement": "inline"}, "placement: inline"),
        ({"b": "tcp://127.0.0.1:5580", "c": "tcp://localhost:5580"}, {}, "'b' has this address"),
        ({"b": "tcp://10.77.0.2:5580"}, {}, "insecure: true"),
        ({"b": "tcp://127.0.0.1:*"}, {}, "write its host and port"),
        ({"b": "tcp://0.0.0.0:5580"}, {"insecure": True}, "write its host and port"),
    ],
)
def test_bad_stages_are_refused(tmp_path, stages, options, words):
    stages = {name: {"address": address} for name, address in stages.items()}
    near, *_ = two_folders(tmp_path, stages=stages, **options)
    for done in (command("check", near), command("stage", near, "b")):
        assert done.returncode == 2
        assert words in done.stderr


def test_the_stage_command_refuses_what_it_cannot_serve(tmp_path):
    _, far, _ = two_folders(tmp_path, stages=addresses("b"))
    with hosted(far, "b"):
        for arguments, words in [
            (["z"], "has no stage 'z'"),
            (["a"], "has no address"),
            (["b"], "cannot listen"),
            (["b", "--bind", "5580"], "is no address"),
            (["b", "--bind", "tcp://10.77.0.2:5580"], "insecure: true"),
        ]:
            done = command("stage", far, *arguments)
            assert (done.returncode, words in done.stderr) == (2, True), done.stderr


def test_damaged_packets_are_counted_and_the_stream_goes_on(tmp_path):
    stages = addresses("a", "b")
    near, far, _ = two_folders(tmp_path, LIVE, stages=stages, realtime=True)
    rng = np.random.default_rng(2)
    packets = [[rng.bytes(rng.integers(99)) for _ in range(n % 3 + 1)] for n in range(90)]
    packets += [[b"USMN", note] for note in (b"[", b"[1]", b"{}", b'{"token": 5}', b"[" * 9999)]
    with hosted(far, "a"), hosted(far, "b"), Pipeline.load(near).start() as run:
        with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
            socket.connect(stages["b"]["address"])
            for packet in packets:
                socket.send_multipart(packet)
        wait_until(lambda: run.status()["links"]["damaged"] == len(packets))
        assert run.set({"down": {"gain": 2}})["revision"] == 1
    assert len(np.load(far.with_name("out.npy"))) == run.wait()["position"]


def test_a_file_run_fails_when_its_stage_goes(tmp_path):
    near, far, _ = two_folders(tmp_path, stages=addresses(*"abc"), seconds=400, block=1)
    with hosted(far, "a"), hosted(far, "c"):
        with hosted(far, "b"):
            run = Pipeline.load(near).start()
        with pytest.raises(RunError, match="stage 'b'"):
            run.wait(PATIENCE)


def test_a_stage_outlives_a_controller_that_vanishes(tmp_path, monkeypatch):
    near, far, _ = two_folders(tmp_path, LIVE, stages=addresses("a", "b"), realtime=True)
    with hosted(far, "a"), hosted(far, "b") as host:
        with started(tmp_path / "log", "run", near):
            wait_until(lambda: host._stage and host._stage.status()["position"])
        with monkeypatch.context() as patch:
            patch.setattr(remote_stage, "LOST_SECONDS", 0.3)
            wait_until(lambda: "vanished" in host.news[-1])
        (written,) = far.parent.glob("out*.npy")
        assert (length := len(np.load(written))) > 0
        assert Pipeline.load(near, {"in.duration": 100}).run()["position"] == 100
        assert len(np.load(written.with_suffix(".partial.npy"))) == length


def test_a_killed_stage_rejoins_a_live_run(tmp_path):
    nodes = [*LIVE[:2], {**LIVE[2], "stage": "c"}]
    near, far, _ = two_folders(tmp_path, nodes, stages=addresses("b"), realtime=True)
    with started(tmp_path / "log", "stage", far, "b") as first, Pipeline.load(near).start() as run:
        run.set({"down": {"gain": 0.5}})
        assert run.status()["stages"][1]["pid"] == first.pid
        first.kill()
        first.wait()
        with hosted(far, "b") as host:
            wait_until(lambda: run.done or (host._stage and host._stage.status()["position"]))
            assert run.get("down")["gain"] == 0.5
            assert run.set({"down": {"gain": 0.25}})["revision"] == 2
            assert run.stop()["state"] == "finished"


def test_a_cut_link_loses_nothing_and_a_change_waits_for_it(tmp_path):
    endpoint, log = f"ipc://{tmp_path}/c", tmp_path / "log"
    looped = [{**NODES[0], "loop": True}, *NODES[1:]]
    stages = {name: {"address": f"tcp://10.77.0.2:{5580 + n}"} for n, name in enumerate("bc")}
    options = {"keys": "../keys", "control": {"endpoint": endpoint}, "realtime": True}
    near, far, x = two_folders(tmp_path, looped, stages=stages, **options)
    assert command("keys", "init", "--keys", tmp_path / "keys").returncode == 0
    assert command("keys", "add", "me", "--keys", tmp_path / "keys", cwd=tmp_path).returncode == 0
    with (
        two_namespaces() as (here, there),
        started(log, "run", near, namespace=here) as run,
        started(log, "stage", far, "b", "--bind", "tcp://0.0.0.0:5580", namespace=there) as b,
        started(log, "stage", far, "c", "--set", f"out.path={tmp_path}/y.npy", namespace=there),
        Client(endpoint, timeout=PATIENCE, key=next(tmp_path.rglob("me.key"))) as client,
        ThreadPoolExecutor() as pool,
    ):
        wait_until(lambda: client.status()["stages"][-1]["position"] > 0)
        ip(f"-n {there} link set wire down")
        change = pool.submit(client.set, both_gains(2), fade=0)
        wait_until(lambda: "does not answer" in log.read_text())
        # Once TCP has given up, what was on its way is gone, and has to be sent again.
        connections = ["ss", "--net", here, "-Ht", "state", "established"]
        wait_until(lambda: not subprocess.check_output(connections))
        assert not change.done()
        ip(f"-n {there} link set wire up")
        at = change.result(PATIENCE)["at"]
        assert client.status()["links"]["cuts"] >= 1
        count = client.stop()["position"]
        assert run.wait(PATIENCE) == 0
        b.terminate()
        assert b.wait(PATIENCE) == 0
    assert count > at
    assert np.array_equal(np.load(tmp_path / "y.npy"), expected(np.resize(x, count), at, 2))
    assert "Traceback" not in log.read_text()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units(tmp_path):
    for unit in (ROOT / "deploy").glob("*.service"):
        text = unit.read_text().replace("/opt/unsmear/bin/unsmear", shutil.which("true"))
        (tmp_path / unit.name).write_text(text)
    units = [tmp_path / "unsmear.service", tmp_path / "unsmear-stage@eq.service"]
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "unsmear" not in done.stderr
