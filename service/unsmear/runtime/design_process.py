"""One design, in a process of its own that gives way to the stream and ends with its parent."""

import asyncio
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from unsmear.errors import InputError, RunError
from unsmear.runtime import pipes
from unsmear.runtime.launching import ONE_THREAD, python_environment
from unsmear.runtime.messages import pack_whole

MAX_SECONDS = 300


async def design_apart(
    method: str, values: dict[str, Any], folder: Path, on_progress: Callable[[float], None]
) -> dict[str, Any]:
    """`node` (its type), `settings`, `figures` and `remarks`, for a recipe's resolved values."""
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", __name__),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env={**python_environment(), **ONE_THREAD},
        start_new_session=True,
    )
    assert process.stdin and process.stdout
    _give_way(process.pid)
    try:
        async with asyncio.timeout(MAX_SECONDS):
            process.stdin.write(pack_whole([method, values, folder]))
            while "share" in (reply := await pipes.receive(process.stdout.readexactly)):
                on_progress(reply["share"])
    except TimeoutError:
        raise InputError(
            f"the design took over {MAX_SECONDS} s; make it smaller, or use `unsmear design`"
        ) from None
    except asyncio.IncompleteReadError:
        raise RunError("the design was killed, perhaps for memory; make it smaller") from None
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()
    if "error" in reply:
        raise (InputError if reply["refused"] else RunError)(reply["error"])
    return reply


def _give_way(pid: int) -> None:
    with suppress(AttributeError, OSError):
        os.setpriority(os.PRIO_PROCESS, pid, 19)
        # Linux may schedule each session as a group, whatever its processes' priorities.
        Path(f"/proc/{pid}/autogroup").write_text("19")


def _serve() -> None:
    from unsmear.design.progress import listening
    from unsmear.designers.request import read_recipe
    from unsmear.nodes.core.values import Context
    from unsmear.pipeline.running.chain import cause_of

    def send(message: dict[str, Any]) -> None:
        sys.stdout.buffer.write(pack_whole(message))
        sys.stdout.buffer.flush()

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    method, values, folder = pipes.read_from(sys.stdin.buffer)
    threading.Thread(target=end_with_parent, daemon=True).start()
    try:
        recipe = read_recipe(method, values, Context(folder=Path(folder)))
        with listening(lambda share: send({"share": share})):
            design = recipe.make()
        node = recipe.runs_on(design)
        settings = design.settings() if node else {}
        figures, remarks = design.figures(), recipe.remarks(design)
        send({"node": node, "settings": settings, "figures": figures, "remarks": remarks})
    except Exception as error:
        send({"error": cause_of(error), "refused": isinstance(error, InputError)})


if __name__ == "__main__":
    _serve()
