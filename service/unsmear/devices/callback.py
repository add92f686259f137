"""Setting the compiled callback up for one stream: its memory, and the C functions it calls."""

import ctypes
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from unsmear.devices.priority import CALLBACK_PRIORITY
from unsmear.devices.rings import Rings
from unsmear.kernels.steps.callback import on_block
from unsmear.kernels.steps.callback_state import Stream

#: The share of a block's time that the stages are sure to get between two callbacks.
GRACE = 0.75
GRACE_STEP_MICROSECONDS = 100
#: What `time.monotonic_ns` reads, as plain C that needs no interpreter.
_CLOCKS = ("PyTime_MonotonicRaw", "_PyTime_GetMonotonicClock")


class Callback:
    """PortAudio is given `function` and `state`. `now_ns` stands in for the machine's clock."""

    def __init__(self, rings: Rings, now_ns: Callable[[], int] | None = None) -> None:
        route, self.function = rings.route, on_block.address
        own = {
            "capture": rings.capture.samples,
            "playback": rings.playback.samples,
            "input_columns": np.array(route.inputs, np.int64) - 1,
            "output_columns": np.array(route.outputs, np.int64) - 1,
            "held": np.zeros(len(route.outputs), np.float32),
            "last": np.zeros(len(route.outputs), np.float32),
        }
        clock: Any = now_ns and ctypes.CFUNCTYPE(ctypes.c_int64)(now_ns)
        for name in _CLOCKS:
            clock = clock or getattr(ctypes.pythonapi, name, None)
        self.rings, self._kept = rings, (own, clock)
        self.state = Stream(
            counts=ctypes.addressof(rings.counts),
            **{name: array.ctypes.data for name, array in own.items()},
            inputs=len(route.inputs),
            outputs=len(route.outputs),
            input_width=max(route.inputs, default=0),
            output_width=max(route.outputs, default=0),
            length=len(rings.capture.samples),
            block=route.block,
            target=route.target,
            fade=route.fade,
            spliced=route.fade,
            leads=route.leads,
            grace_ns=round(GRACE * 1e9 * route.block / route.rate),
            clock=_address(clock),
            **_system_calls(rings, may_raise=now_ns is None),
        )

    def __call__(self, heard: np.ndarray | None, out: np.ndarray | None, flags: int = 0) -> None:
        """Call it as PortAudio would, with C-contiguous float32 frames."""
        inputs, outputs = (0 if x is None else x.ctypes.data for x in (heard, out))
        count = next(len(x) for x in (heard, out) if x is not None)
        on_block.ctypes(inputs, outputs, count, 0, flags, ctypes.addressof(self.state))


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _system_calls(rings: Rings, may_raise: bool) -> dict[str, int]:
    if sys.platform == "win32":
        kernel = ctypes.WinDLL("kernel32")
        calls = {"ring": _address(kernel.SetEvent), "pause": _address(kernel.SwitchToThread)}
        return {**calls, "bell": rings.bell.handle.value or 0}
    libc = ctypes.CDLL(None)
    calls = {"ring": _address(libc.write), "bell": rings.bell.handle}
    calls |= {"pause": _address(libc.usleep), "pause_for": GRACE_STEP_MICROSECONDS}
    if may_raise and hasattr(os, "SCHED_RESET_ON_FORK"):
        calls["get_priority"] = _address(libc.sched_getparam)
        calls["set_priority"] = _address(libc.sched_setscheduler)
        calls |= {"policy": os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, "priority": CALLBACK_PRIORITY}
    return calls
