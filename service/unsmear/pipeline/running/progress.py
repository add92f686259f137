"""Exactly how far a stage has got, where its supervisor and its successor can read it."""

import mmap

#: The slots of `open_progress`: the end of the last frame begun, and of the last one done.
BEGUN, DONE = range(2)
_PROGRESS_BYTES = 16


def open_progress(path: str | None) -> memoryview:
    """Two positions in a shared file, cheap enough to store for every frame."""
    if path is None:
        return memoryview(bytearray(_PROGRESS_BYTES)).cast("q")
    with open(path, "a+b") as file:
        if file.tell() < _PROGRESS_BYTES:  # Windows cannot resize a file that is mapped
            file.truncate(_PROGRESS_BYTES)
        return memoryview(mmap.mmap(file.fileno(), _PROGRESS_BYTES)).cast("q")
