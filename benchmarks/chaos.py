"""Changes, kills and malformed input at once, on a service of its own; then the output is judged.

`scripts/bench chaos [SEED [CHANGES KILLS MALFORMED]]` exits non-zero if anything went wrong.

Sample n enters as (1, n + 1) and passes three gains in three stages. Change k sets all three, so
the output's first channel tells whose gains a sample met, and its second which sample it is.
"""

import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from unsmear import Client, InputError, RunError
from unsmear.formats import wire
from unsmear.formats.frame import Frame

RATE, BLOCK, CLIENTS = 8000, 64, 4
STAGES = ("first", "middle", "last")
#: Anything that takes longer has hung.
PATIENCE = 60.0
HEALTHY_SECONDS = 0.6
MOST_GROWTH_MB = 16


def gains_of(number: int) -> tuple[float, ...]:
    """No mixture of two changes has the product of either."""
    return number + 1.0, number + 1.25, number + 1.5


def frame_at(position: int, count: int, end: bool = False) -> bytes:
    x = np.stack([np.ones(count), position + 1.0 + np.arange(count)], axis=1)
    return wire.encode([Frame(position, count, end=end, signals={"x": x})], ["x"])


def bad_frame(rng: random.Random) -> bytes:
    good = frame_at(rng.randrange(2**40), rng.randint(1, BLOCK))
    return rng.choice(
        [
            rng.randbytes(rng.randrange(200)),
            good[: rng.randrange(len(good))],
            good[:4] + bytes([rng.randint(2, 255)]) + good[5:],  # the version
            good[:8] + b"\xff" * 4 + good[12:],  # the count of tickets
            good[:40] + b"\xff" * 8 + good[48:],  # the signal's length
            good + rng.randbytes(rng.randint(1, 31)),
        ]
    )


def bad_request(rng: random.Random) -> bytes:
    def request(method: Any, params: Any) -> bytes:
        return json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).encode()

    good = request("set", {"changes": {"first": {"gain": 7}}})
    odd = rng.choice(["loud", [], {"a": {}}, float("nan")])
    return rng.choice(
        [
            b"\xff" + rng.randbytes(rng.randrange(200)),
            good[: rng.randrange(1, len(good))],
            b"[" * rng.randint(1, 5000),
            request(rng.choice([7, None, "no_such_method"]), {}),
            request("set", {"changes": {"first": {"gain": 7}, "last": {"gain": odd}}}),
            request("set", {"changes": {"first": {"gain": 7}, "nowhere": {"gain": 7}}}),
            request("get", {"node": odd}),
        ]
    )


def wait_until(condition: Callable[[], Any], what: str) -> Any:
    deadline = time.monotonic() + PATIENCE
    while not (outcome := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.02)
    return outcome


def ask_ps(field: str, pid: int) -> str:
    command = ["ps", "-ww", "-o", f"{field}=", "-p", str(pid)]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


class Chaos:
    def __init__(self, folder: Path, seed: int, changes: int, kills: int, malformed: int) -> None:
        self.folder, self.seed = folder, seed
        self.changes, self.kills, self.malformed = changes, kills, malformed
        self.control, self.inlet = f"ipc://{folder}/control", f"ipc://{folder}/samples"
        self.context = zmq.Context()
        self.context.linger, self.context.sndtimeo = 0, round(1000 * PATIENCE)
        self.context.rcvtimeo = round(1000 * PATIENCE)
        self.client = Client(self.control, timeout=PATIENCE)
        self.pids: set[int] = set()
        self.acknowledged: list[tuple[int, int, int]] = []  # (at, revision, number)
        self.restart_seconds: list[float] = []
        self.memory: list[float] = []
        self.sent = self.refused = self.cancelled = self.accepted_junk = 0
        self.killed = 0
        self.calm, self.over = threading.Event(), threading.Event()

    def run(self) -> dict[str, Any]:
        command = [sys.executable, "-m", "unsmear", "run", str(self.write_pipeline())]
        with (self.folder / "log").open("w") as log:
            self.service = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            status = self.disturb()
            self.client.stop()
            code = self.service.wait(PATIENCE)
        except BaseException:
            print((self.folder / "log").read_text(), file=sys.stderr)
            raise
        finally:
            self.service.kill()
            self.service.wait()
            self.client.close()
            self.context.destroy()
        return {**self.judge(status), "exit_code": code}

    def write_pipeline(self) -> Path:
        source = {"type": "zmq_source", "endpoint": self.inlet, "bind": True, "channels": 2}
        nodes = [
            {"name": "in", **source, "dtype": "float64"},
            *(
                {"name": name, "type": "gain", "gain": gain}
                for name, gain in zip(STAGES, gains_of(0), strict=True)
            ),
            {"name": "out", "type": "file_sink", "path": "out.npy", "encoding": "float64"},
        ]
        options = {"version": 1, "rate": RATE, "block": BLOCK, "precision": "double"}
        path = self.folder / "chaos.yaml"
        path.write_text(
            json.dumps({**options, "control": {"endpoint": self.control}, "nodes": nodes})
        )
        return path

    def disturb(self) -> dict[str, Any]:
        wait_until(lambda: self.client.status()["state"] == "running", "the service")
        self.launcher = int(ask_ps("ppid", self.stage_pids()[0]))
        self.pids.add(self.launcher)
        links = ask_ps("args", self.launcher).split()[-1]
        targets = [self.inlet, f"ipc://{links}/1.frames", f"ipc://{links}/2.frames"]
        share = self.malformed // 6
        with ThreadPoolExecutor(CLIENTS + 6) as pool:
            try:
                feeding = pool.submit(self.feed)
                work = [
                    pool.submit(self.kill),
                    pool.submit(self.send_bad_requests, self.malformed - 3 * share),
                    *(
                        pool.submit(self.send_bad_frames, i, t, share)
                        for i, t in enumerate(targets)
                    ),
                    *(pool.submit(self.change, index) for index in range(CLIENTS)),
                ]
                for each in work:
                    each.result()
                wait_until(lambda: not self.client.status()["pending"], "the last changes")
                self.calm.set()
                feeding.result()
            finally:
                self.over.set()
        self.weigh()

        def settled() -> dict[str, Any] | None:
            status = self.client.status()
            heard = status["position"] + status["counters"].get("missing", 0)
            return status if heard >= self.sent and self.has_drained(status) else None

        wait_until(settled, "the last samples")
        return self.client.status()

    @staticmethod
    def has_drained(status: dict[str, Any]) -> bool:
        return status["stages"][-1]["position"] == status["position"]

    def stage_pids(self) -> list[int]:
        pids = [stage["pid"] for stage in self.client.status()["stages"]]
        self.pids.update(pids)
        return pids

    def weigh(self) -> None:
        """The controller and the launcher, which are never restarted, and the largest stage."""
        stages = max(int(ask_ps("rss", pid) or 0) for pid in self.stage_pids())
        lasting = sum(int(ask_ps("rss", pid)) for pid in (self.service.pid, self.launcher))
        self.memory.append((stages + lasting) / 1024)

    def keep_pace(self, done: int, total: int, rng: random.Random) -> None:
        """Spread the work over the kills, so that each of them meets some."""
        while done * self.kills > (self.killed + 1) * total and not self.over.is_set():
            time.sleep(0.01)
        if self.over.wait(rng.uniform(0, 2) * self.kills / total):
            raise RunError("another part of the script has failed")

    def feed(self) -> None:
        with self.context.socket(zmq.PUSH) as socket:
            socket.linger = 2000
            socket.connect(self.inlet)
            began, last = time.monotonic(), False
            while not (last or self.over.is_set()):
                last = self.calm.is_set()  # a frame after the last kill shows what that one lost
                socket.send(frame_at(self.sent, BLOCK))
                self.sent += BLOCK
                time.sleep(max(0, began + self.sent / RATE - time.monotonic()))

    def kill(self) -> None:
        """Most victims are killed outright; one in five is stopped, and so hangs."""
        rng = random.Random(f"{self.seed} kills")
        try:
            for done in range(self.kills):
                if self.over.wait(HEALTHY_SECONDS + rng.uniform(0, 0.2)):
                    return
                self.weigh()
                victim = self.stage_pids()[rng.randrange(len(STAGES))]
                began = time.monotonic()
                os.kill(victim, signal.SIGSTOP if done % 5 == 4 else signal.SIGKILL)
                wait_until(lambda n=done: self.client.status()["restarts"] > n, "a restart")  # type: ignore[misc]
                self.restart_seconds.append(time.monotonic() - began)
                self.killed += 1
        finally:
            self.killed = self.kills

    def change(self, index: int) -> None:
        rng = random.Random(f"{self.seed} client {index}")
        numbers = range(index + 1, self.changes + 1, CLIENTS)
        with Client(self.control, timeout=PATIENCE) as client:
            for done, number in enumerate(numbers):
                self.keep_pace(done, len(numbers), rng)
                changes = {n: {"gain": g} for n, g in zip(STAGES, gains_of(number), strict=True)}
                ahead = rng.randrange(RATE // 4, RATE) if rng.random() < 0.2 else None
                try:
                    at = ahead and client.status()["position"] + ahead
                    reply = client.set(changes, at=at, fade=0)
                    if not (ahead and rng.random() < 0.3 and self.cancel(client, reply)):
                        self.acknowledged.append((reply["at"], reply["revision"], number))
                except InputError:  # its sample has passed; the output must show no trace of it
                    self.refused += 1
                if rng.random() < 0.1:
                    client.get(rng.choice(STAGES))
                elif rng.random() < 0.1:
                    try:
                        client.capture(STAGES, BLOCK)
                    except RunError as error:  # a capture that meets a restart is refused
                        if isinstance(error, TimeoutError):
                            raise

    def cancel(self, client: Client, reply: dict[str, Any]) -> bool:
        """False if it was too late. Otherwise the output must show no trace of the change."""
        with suppress(InputError):
            client.cancel(reply["revision"])
            self.cancelled += 1
            return True
        return False

    def send_bad_requests(self, count: int) -> None:
        rng = random.Random(f"{self.seed} requests")
        with self.context.socket(zmq.REQ) as socket:
            socket.connect(self.control)
            for done in range(count):
                self.keep_pace(done, count, rng)
                socket.send(bad_request(rng))
                self.accepted_junk += "error" not in json.loads(socket.recv_multipart()[0])

    def send_bad_frames(self, index: int, endpoint: str, count: int) -> None:
        rng = random.Random(f"{self.seed} frames {index}")
        with self.context.socket(zmq.PUSH) as socket:
            socket.linger = 2000
            socket.connect(endpoint)
            for done in range(count):
                self.keep_pace(done, count, rng)
                socket.send(bad_frame(rng))

    def judge(self, status: dict[str, Any]) -> dict[str, Any]:
        y, counters = np.load(self.folder / "out.npy"), status["counters"]
        expected = np.full(len(y), np.prod(gains_of(0)))
        for at, _, number in sorted(self.acknowledged):
            expected[at:] = np.prod(gains_of(number))
        heard = y[:, 0] != 0
        numbers = np.rint(y[heard, 1] / y[heard, 0])
        counted = counters["gap_samples"] + counters.get("missing", 0)
        with suppress(TimeoutError):
            wait_until(lambda: not self.leftovers(), "the processes to end")
        if "Traceback" in (said := (self.folder / "log").read_text()):
            print(said, file=sys.stderr)
        settled = self.memory[len(self.memory) // 4 :]
        return {
            "changes": len(self.acknowledged),
            "changes_refused": self.refused,
            "changes_cancelled": self.cancelled,
            "kills": self.kills,
            "restarts": status["restarts"],
            "restart_seconds_median": round(float(np.median(self.restart_seconds)), 2),
            "restart_seconds_most": round(max(self.restart_seconds), 2),
            "malformed_sent": self.malformed,
            "malformed_requests_accepted": self.accepted_junk,
            "malformed_frames_counted": counters.get("malformed", 0) + status["links"]["damaged"],
            "samples_sent": self.sent,
            "samples_delivered": len(numbers),
            "samples_counted": counted,
            "samples_uncounted": self.sent - len(numbers) - counted,
            "samples_out_of_order": int(np.count_nonzero(np.diff(numbers) <= 0)),
            "samples_with_wrong_gains": int(np.count_nonzero(y[heard, 0] != expected[heard])),
            "leftover_processes": len(self.leftovers()),
            "tracebacks": said.count("Traceback"),
            "memory_mb": round(settled[0], 1),
            "memory_growth_mb": round(settled[-1] - settled[0], 1),
        }

    def leftovers(self) -> list[int]:
        return [pid for pid in self.pids if ask_ps("stat", pid)[:1] not in ("", "Z")]


def failures_in(figures: dict[str, Any]) -> list[str]:
    must_be_zero = (
        *("exit_code", "tracebacks", "leftover_processes", "malformed_requests_accepted"),
        *("samples_uncounted", "samples_out_of_order", "samples_with_wrong_gains"),
    )
    wrong = {key: figures[key] != 0 for key in must_be_zero}
    wrong["restarts"] = figures["restarts"] != figures["kills"]
    wrong["memory_growth_mb"] = figures["memory_growth_mb"] > MOST_GROWTH_MB
    return [key for key, is_wrong in wrong.items() if is_wrong]


def run(seed: int = 1, changes: int = 1000, kills: int = 50, malformed: int = 10000) -> dict:
    with tempfile.TemporaryDirectory(prefix="chaos-", dir="/tmp") as folder:  # short, for sockets
        return Chaos(Path(folder), seed, changes, kills, malformed).run()


def main(*arguments: str) -> None:
    figures = run(*map(int, arguments))
    for key, value in figures.items():
        print(f"{key.replace('_', ' '):32}{value:>12,}")
    if failures := failures_in(figures):
        sys.exit(f"failed: {', '.join(failures)}")
