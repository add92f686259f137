"""Running tasks on a dask.distributed cluster, whose workers share no disk with this machine."""

import io
import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.metadata import version
from itertools import islice
from typing import Any

from unsmear.errors import InputError, RunError, shown
from unsmear.pipeline.running.chain import cause_of
from unsmear.runtime.messages import pack_whole, read_whole
from unsmear.sweeps.local import Outcomes
from unsmear.sweeps.point import attempt_packed
from unsmear.sweeps.tasks import Task, release

CONNECT_SECONDS = 5.0
MAX_FILE_BYTES = 2**28
#: Tasks hold their taps, so the scheduler is not given them all at once.
MAX_SUBMITTED = 1024


def run_on_cluster(tasks: Sequence[Task], address: str, notify: Callable[[str], None]) -> Outcomes:
    """Each task with its outcome, as they finish. Dask moves those of a worker that dies."""
    paths = {name: path for task in tasks for name, path in task.files.items()}
    if sum(path.stat().st_size for path in paths.values()) > MAX_FILE_BYTES:
        raise InputError(
            f"--scheduler: the input files are past the limit of {MAX_FILE_BYTES >> 20} MiB that "
            "can travel to workers; shorten them, or run on this machine"
        )
    with _connected(address) as client:
        from distributed import KilledWorker, as_completed

        _check_workers(client, address, notify)
        run = uuid.uuid4().hex
        # As tasks, not scattered: the scheduler can then make them again if their worker dies.
        files = {
            name: client.submit(bytes, path.read_bytes(), key=f"file-{run}{name}")
            for name, path in paths.items()
        }
        waiting, submitted, finishing = iter(tasks), {}, as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for task in islice(waiting, count):
                own, key = {name: files[name] for name in task.files}, f"point-{run}{task.key}"
                submitted[key] = task
                finishing.add(client.submit(attempt_packed, pack_whole(task.content), own, key=key))

        submit(MAX_SUBMITTED)
        for future in finishing:
            try:
                outcome = read_whole(io.BytesIO(future.result()))
            except KilledWorker:
                outcome = {"failure": "every worker that tried it died; see the workers' logs"}
            except Exception as error:
                if isinstance(error, CancelledError) or client.status != "running":
                    raise RunError(
                        f"lost the scheduler at {address}; run again to resume"
                    ) from None
                outcome = {"failure": cause_of(error)}
            yield submitted.pop(future.key), outcome
            future.release()
            submit(1)


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; install it with: pip install 'unsmear[dask]'"
        ) from None
    log = logging.getLogger("distributed")
    level = log.level
    log.setLevel(logging.CRITICAL + 1)  # it logs a traceback for what is reported here in a line
    try:
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            raise InputError(
                f"--scheduler: cannot reach a Dask scheduler at {shown(address)} ({error}); start "
                "one with `dask scheduler`, and give its address, such as tcp://127.0.0.1:8786"
            ) from None
        try:
            yield client
        finally:
            client.close()
    finally:
        log.setLevel(level)


def _check_workers(client: Any, address: str, notify: Callable[[str], None]) -> None:
    """Workers that join later are checked by each task."""
    releases = client.run(version, "unsmear", on_error="return")
    if not releases:
        notify(f"waiting for a worker; start one with: dask worker {address}")
    unfit = [
        f"--scheduler: the worker at {worker} has "
        f"{f'unsmear {found}' if isinstance(found, str) else 'no unsmear'}; "
        f"install unsmear {release()} there, and restart it"
        for worker, found in releases.items()
        if found != release()
    ]
    if unfit:
        raise InputError("\n".join(unfit))
