"""A local worker: tasks in on standard input, outcomes out, until its parent goes."""

import os
import sys
from contextlib import suppress

from unsmear.processes import exit_with_parent
from unsmear.runtime.messages import pack_whole, read_whole
from unsmear.sweeps.point import attempt


def serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints stays out of the replies
    exit_with_parent()  # even in the middle of a point
    with suppress(EOFError, OSError):
        while True:
            replies.write(pack_whole(attempt(*read_whole(sys.stdin.buffer))))
            replies.flush()
    os._exit(0)


if __name__ == "__main__":
    serve()
