"""One design, in a process of its own that gives way to the stream and ends with its parent."""

import asyncio
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from unsmear.errors import InputError, RunError
from unsmear.processes import exit_with_parent, start_module
from unsmear.runtime.messages import pack_whole, read_whole

MAX_SECONDS = 300


async def design_in_subprocess(
    method: str, values: dict[str, Any], folder: Path, on_progress: Callable[[float], None]
) -> dict[str, Any]:
    """`node` (its type), `settings`, `figures` and `remarks`, for a designer's resolved values."""
    process = start_module(__name__)
    _lower_priority(process.pid)
    loop = asyncio.get_running_loop()

    def converse() -> dict[str, Any]:
        assert process.stdin and process.stdout
        with process:
            process.stdin.write(pack_whole([method, values, folder]))
            process.stdin.flush()
            while "share" in (reply := read_whole(process.stdout)):
                loop.call_soon_threadsafe(on_progress, reply["share"])
            process.kill()
        return reply

    try:
        async with asyncio.timeout(MAX_SECONDS):
            reply = await asyncio.to_thread(converse)
    except TimeoutError:
        raise InputError(
            f"the design took over {MAX_SECONDS} s; make it smaller, or use `unsmear design`"
        ) from None
    except (BrokenPipeError, EOFError):
        raise RunError("the design was killed, perhaps for memory; make it smaller") from None
    finally:
        process.kill()
    if "error" in reply:
        raise (InputError if reply["refused"] else RunError)(reply["error"])
    return reply


def _lower_priority(pid: int) -> None:
    with suppress(AttributeError, OSError):  # Windows has no `setpriority`
        os.setpriority(os.PRIO_PROCESS, pid, 19)
        # Linux may schedule each session as a group, whatever its processes' priorities.
        Path(f"/proc/{pid}/autogroup").write_text("19")


def _serve() -> None:
    from unsmear.design.progress import listening
    from unsmear.designers.request import read_request
    from unsmear.nodes.core.values import Context
    from unsmear.pipeline.running.chain import cause_of

    def send(message: dict[str, Any]) -> None:
        sys.stdout.buffer.write(pack_whole(message))
        sys.stdout.buffer.flush()

    method, values, folder = read_whole(sys.stdin.buffer)
    exit_with_parent()
    try:
        designer = read_request(method, values, Context(folder=Path(folder)))
        with listening(lambda share: send({"share": share})):
            design = designer.make()
        node = designer.runs_on(design)
        settings = design.settings() if node else {}
        figures, remarks = design.figures(), designer.remarks(design)
        send({"node": node, "settings": settings, "figures": figures, "remarks": remarks})
    except Exception as error:
        send({"error": cause_of(error), "refused": isinstance(error, InputError)})


if __name__ == "__main__":
    _serve()
