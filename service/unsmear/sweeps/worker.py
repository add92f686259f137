"""A local worker: tasks in on standard input, outcomes out, until its parent goes."""

import os
import queue
import threading
from typing import Any

from unsmear.runtime.messages import pack_whole, read_whole
from unsmear.sweeps.point import attempt


def serve() -> None:
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints stays out of the replies

    def listen() -> None:
        try:
            with os.fdopen(0, "rb") as requests:
                while True:
                    tasks.put(read_whole(requests))
        finally:
            os._exit(0)  # even in the middle of a point

    threading.Thread(target=listen, daemon=True).start()
    while True:
        reply = pack_whole(attempt(*tasks.get()))
        try:
            replies.write(reply)
            replies.flush()
        except BrokenPipeError:
            os._exit(0)


if __name__ == "__main__":
    serve()
