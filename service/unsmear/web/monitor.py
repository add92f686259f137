"""What is known of the service now, kept up to date from its telemetry."""

import threading
import time
from collections import defaultdict, deque
from contextlib import suppress
from typing import Any

from unsmear.control.rpc.client import Client
from unsmear.control.telemetry.subscriber import Message, Subscriber
from unsmear.errors import RunError, UnsmearError
from unsmear.web.recent import Recent

#: Ten minutes of metrics.
CURVE_POINTS = 2400
#: Five seconds, over which recent error rates are counted.
RATE_POINTS = 20
CHANGES = 100
READ_SECONDS = 5.0
RETRY_SECONDS = 1.0
LOADED_SECONDS, UNPACED_SECONDS = 1.2, 2.5
#: Samples stop coming this long after a page last asked for them.
LISTEN_SECONDS = 5.0
#: The figures that are drawn over time, and what follows the node's name in each one's label.
CURVES = {"error_db": "", "mse_db": "", "frozen_db": ", held still"}


class Run:
    """One run of the service. Its attributes are replaced whole, so any thread may read them."""

    def __init__(self, run_id: str, description: dict[str, Any], status: dict[str, Any]) -> None:
        self.id, self.description, self.status = run_id, description, status
        self.nodes: dict[str, dict[str, Any]] = description["nodes"]
        #: Moves on whenever a setting may have changed.
        self.changes = 0
        #: The source's samples a second, as measured.
        self.speed = 0.0
        self.curves: dict[str, deque[tuple[float, float]]] = defaultdict(
            lambda: deque(maxlen=CURVE_POINTS)
        )
        self.recent = Recent()
        self._counts: deque[dict[str, Any]] = deque(maxlen=RATE_POINTS)
        self._seen: deque[tuple[float, int]] = deque(maxlen=8)

    @property
    def least_pause(self) -> float:
        """Seconds between redraws, since a browser on the stream's machine takes time from it."""
        if self.speed > 1.5 * self.status["rate"]:
            return UNPACED_SECONDS
        return LOADED_SECONDS * (max(stage["load"] for stage in self.status["stages"]) > 0.5)

    def note(self, status: dict[str, Any], now: float) -> None:
        position, has_moved = status["position"], status["position"] != self.status["position"]
        self.changes += status["revision"] != self.status["revision"]
        self._counts.append(status["nodes"])
        for name, node in status["nodes"].items():
            node |= _recent_rates(self._counts[0][name], node)
        self.status = status
        self._seen.append((now, position))
        then, before = self._seen[0]
        self.speed = (position - before) / (now - then) if now > then else 0.0
        reached = {stage["name"]: stage["position"] for stage in status["stages"]}
        for name, node in status["nodes"].items() if has_moved else ():
            for key, suffix in CURVES.items():
                if node.get(key) is not None:
                    seconds = reached[node["stage"]] / status["rate"]
                    self.curves[name + suffix].append((seconds, node[key]))


def _recent_rates(then: dict[str, Any], now: dict[str, Any]) -> dict[str, float]:
    rates = {}
    for key, unit in (("ber", "bit"), ("ser", "symbol")):
        if now.get(key) is not None:
            errors, count = (now.get(k, 0) - then.get(k, 0) for k in (f"{unit}_errors", f"{unit}s"))
            if count > 0 and errors >= 0:
                rates[f"recent_{key}"] = errors / count
    return rates


class Monitor:
    def __init__(self, endpoint: str, key: str | None, telemetry: str | None) -> None:
        self.endpoint, self._key, self._telemetry = endpoint, key, telemetry
        #: None while the service is gone, and then `cause` says why.
        self.run: Run | None = None
        self.cause = f"waiting for {endpoint}"
        self._clients = threading.local()
        #: By node, until when some page wants its samples.
        self._wanted: dict[str, float] = {}
        self._history: tuple[object, dict[str, Any]] = None, {}
        self._ending: str | None = None

    def start(self) -> None:
        threading.Thread(target=self._follow, name="unsmear-monitor", daemon=True).start()

    def current(self) -> Run:
        if (run := self.run) is None:
            raise RunError(f"the service is gone: {self.cause}")
        return run

    def client(self, timeout: float | None = READ_SECONDS) -> Client:
        """The calling thread's own."""
        if not hasattr(self._clients, "own"):
            self._clients.own = Client(self.endpoint, key=self._key)
        self._clients.own.timeout = timeout
        return self._clients.own

    def listen(self, nodes: list[str]) -> None:
        """Fill `Run.recent` for these nodes, for a little while."""
        self._wanted = self._wanted | dict.fromkeys(nodes, time.monotonic() + LISTEN_SECONDS)

    def history(self, run: Run) -> dict[str, Any]:
        stamp = run.id, run.changes
        if self._history[0] != stamp:
            self._history = stamp, self.client().history(CHANGES)
        return self._history[1]

    def _follow(self) -> None:
        while True:
            try:
                with Subscriber(self.endpoint, self._key, telemetry=self._telemetry) as subscriber:
                    self._read(subscriber)
            except UnsmearError as error:
                self.run, self.cause = None, str(error)
                time.sleep(RETRY_SECONDS)

    def _read(self, subscriber: Subscriber) -> None:
        heard: list[str] = []
        while True:
            known, now = run.nodes if (run := self.run) else {}, time.monotonic()
            nodes = [name for name, until in self._wanted.items() if now < until and name in known]
            if heard != nodes:
                subscriber.listen(heard := nodes)
            if message := subscriber.receive(0.25):
                self._note(message)

    def _note(self, message: Message) -> None:
        header, run = message.header, self.run
        if message.topic == "metrics":
            if run and run.id == header["run_id"]:
                run.note(header["status"], header["time"])
            else:
                with suppress(RunError):  # it may be ending
                    self.run = Run(header["run_id"], self.client().describe(), header["status"])
        elif message.samples is not None and run:
            run.recent.add(header["node"], header["position"], message.samples)
        elif header.get("event") == "applied" and run:
            run.changes += 1
        elif header.get("event") == "connected":
            self._ending = None
        elif header.get("event") == "ended":
            self._ending = f"the run has {header['state']}" + (
                f": {header['cause']}" if header["cause"] else ""
            )
        elif header.get("event") == "disconnected":
            self.run, self.cause = None, self._ending or header["cause"]
