"""The memory that a sound callback reads and writes. Every field is a 64-bit integer."""

import ctypes


def _words(names: str) -> list[tuple[str, type]]:
    return [(name, ctypes.c_int64) for name in names.split()]


class Counts(ctypes.Structure):
    """Shared between processes. Positions count samples since the start; a ring wraps them."""

    _fields_ = (
        # The callback writes these.
        *_words("captured played queued tick_ns underruns input_xruns output_xruns"),
        # The first stage: samples of the capture that it dropped, and where a stop falls.
        *_words("skipped silent_at"),
        # The sink: what it has given, what of that is too late to play, and that it is done.
        *_words("written discarded ended"),
        # Whoever keeps the stream open.
        *_words("input_latency output_latency lost losses"),
        # Whether nodes run in the callback; copies of them asked for and read; late ones.
        *_words("direct wanted loaded late_changes"),
    )


class Stream(ctypes.Structure):
    """One stream's own state."""

    _fields_ = (
        # Addresses: the counts, the rings, and each side's columns in the device's frames.
        *_words("counts capture playback input_columns output_columns"),
        # Channels of ours and of the device; then lengths in samples.
        *_words("inputs outputs input_width output_width length block target fade"),
        *_words("leads grace_ns flowing begun"),
        # The fade over a break: its progress, and addresses of the frame it holds and the last.
        *_words("spliced held last"),
        # Addresses of the `Program` that runs, and of one that would take over.
        *_words("program offered"),
        # Addresses of C functions and their arguments. Some are 0 where the system lacks them.
        *_words("clock pause pause_for ring bell get_priority set_priority policy priority"),
    )


class Program(ctypes.Structure):
    """A table of steps from `input` to `output`, which has been run up to capture `position`."""

    _fields_ = tuple(_words("table rows input output position is_late"))
