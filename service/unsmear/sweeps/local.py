"""Running tasks in processes on this machine. None outlives its parent."""

import queue
import subprocess
import threading
from collections.abc import Generator, Sequence
from contextlib import suppress
from typing import Any

from unsmear.processes import start_module
from unsmear.runtime.messages import pack_whole, read_whole
from unsmear.sweeps.tasks import Task

_WORKER = "unsmear.sweeps.worker"
#: A worker's death may be no fault of its point, which so gets a second chance.
ATTEMPTS = 2

Outcomes = Generator[tuple[Task, dict[str, Any]], None, None]


def run_locally(tasks: Sequence[Task], workers: int) -> Outcomes:
    """Each task with its outcome, as they finish."""
    waiting: queue.SimpleQueue[Task] = queue.SimpleQueue()
    finished: queue.SimpleQueue[tuple[Task, dict[str, Any]]] = queue.SimpleQueue()
    for task in tasks:
        waiting.put(task)

    def feed(worker: _Worker) -> None:
        with suppress(queue.Empty):
            while not worker.dismissed:
                task = waiting.get_nowait()
                finished.put((task, worker.run(task)))
        worker.release()

    crew = [_Worker() for _ in range(min(workers, len(tasks)))]
    threads = [threading.Thread(target=feed, args=[worker], daemon=True) for worker in crew]
    for thread in threads:
        thread.start()
    try:
        for _ in tasks:
            yield finished.get()
    finally:
        for worker in crew:
            worker.dismiss()
        for thread in threads:
            thread.join()


class _Worker:
    """One process, started again if it dies. Any thread may `dismiss` it."""

    def __init__(self) -> None:
        self.dismissed = False
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def run(self, task: Task) -> dict[str, Any]:
        cause = "its worker died, perhaps for lack of memory; try fewer --workers"
        for _ in range(ATTEMPTS):
            try:
                with self._lock:
                    if self.dismissed:
                        break
                    process = self._process = self._process or start_module(_WORKER)
                assert process.stdin and process.stdout
                process.stdin.write(pack_whole([task.content, task.files]))
                process.stdin.flush()
                return read_whole(process.stdout)
            except (BrokenPipeError, EOFError, ValueError):
                self.release()
            except OSError as error:
                cause = f"no worker could start: {error.strerror}; try fewer --workers"
        return {"failure": cause}

    def release(self) -> None:
        with self._lock:
            process, self._process = self._process, None
        if process:
            with suppress(BrokenPipeError), process:
                process.kill()

    def dismiss(self) -> None:
        with self._lock:
            self.dismissed = True
            if self._process:
                self._process.kill()
