"""Hangs in sinks, on other hosts and in the launcher; and what systemd is told."""

import os
import signal
import socket
import subprocess

import pytest

from hosts import addresses, started
from running import is_alive, service, wait_until, write_pipeline
from unsmear import Pipeline
from unsmear.runtime import hang_detection, stage_starters

STICKY = """
import os, time
from unsmear.nodes.custom import Engine, Node, Settings, Sink

class StickyEngine(Engine):
    def run(self, x):
        if os.path.exists(f"{__file__}.stick"):
            os.unlink(f"{__file__}.stick")
            time.sleep(600)
        return x

class Sticky(Node):
    settings_class, engine_class = Settings, StickyEngine

class StickySink(Sink):
    settings_class, engine_class = Settings, StickyEngine
"""
SOURCE = {"type": "signal", "kind": "sine"}


def sticky(folder, kind):
    (folder / "sticky.py").write_text(STICKY)
    return {"name": "sticky", "type": f"{folder}/sticky.py:{kind}"}


def carries_on(run, restarts):
    wait_until(lambda: run.status()["restarts"] >= restarts)
    position = run.status()["position"]
    return wait_until(lambda: run.status()["stages"][-1]["position"] > position + 1000)


def test_a_sink_that_hangs_is_restarted(tmp_path, monkeypatch):
    monkeypatch.setattr(hang_detection, "SINK_SECONDS", 1.2)
    nodes = [SOURCE, sticky(tmp_path, "StickySink")]
    with Pipeline(rate=8000, realtime=True, nodes=nodes).start() as run:
        (tmp_path / "sticky.py.stick").touch()
        assert carries_on(run, 1)


def test_a_node_that_hangs_on_another_host_is_restarted(tmp_path):
    nodes = [SOURCE, {"type": "gain"}, sticky(tmp_path, "Sticky")]
    path = write_pipeline(tmp_path, nodes, rate=8000, realtime=True, stages=addresses("sticky"))
    with started(tmp_path / "log", "stage", path, "sticky"), Pipeline.load(path).start() as run:
        (tmp_path / "sticky.py.stick").touch()
        assert carries_on(run, 1)
    assert "starts afresh" in (tmp_path / "log").read_text()


def test_a_launcher_that_hangs_is_replaced(monkeypatch):
    monkeypatch.setattr(stage_starters, "PINGS", 2)
    nodes = [SOURCE, {"type": "gain"}, {"type": "delay", "delay": 1}]
    with Pipeline(rate=8000, realtime=True, nodes=nodes).start() as run:
        run.set({"gain": {"gain": 2}})
        pids = [stage["pid"] for stage in run.status()["stages"]]
        launcher = int(subprocess.check_output(["ps", "-o", "ppid=", "-p", str(pids[0])]))
        os.kill(launcher, signal.SIGSTOP)
        assert carries_on(run, 2) and run.get("gain")["gain"] == 2
    assert not any(map(is_alive, [launcher, *pids]))


def test_systemd_hears_that_it_is_ready_and_alive_until_it_hangs(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0unsmear-test-{os.getpid()}")
        env = {"NOTIFY_SOCKET": f"@unsmear-test-{os.getpid()}", "WATCHDOG_USEC": "400000"}
        nodes = [SOURCE, sticky(tmp_path, "Sticky")]
        with service(tmp_path, nodes, rate=8000, placement="inline", env=env) as running:
            systemd.settimeout(60)
            while systemd.recv(64) != b"READY=1":
                pass
            assert [systemd.recv(64) for _ in range(3)] == [b"WATCHDOG=1"] * 3
            (tmp_path / "sticky.py.stick").touch()
            systemd.settimeout(1)
            with pytest.raises(TimeoutError):
                for _ in range(200):
                    systemd.recv(64)
            assert running.client.status()["state"] == "running"
