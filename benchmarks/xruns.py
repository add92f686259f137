"""Long filters swapped every second on a sound device, beside a compiled pass-through.

Each side has a dummy JACK server of its own, and both run at once.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

from unsmear import Pipeline

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
from jack_probe import probing, round_trip
from sound_servers import jack

RATE, TAPS = 48000, 65536

# Prints its count of flagged callbacks whenever it is sent a line.
BARE = f"""
import sys, numpy, sounddevice
from numba import cfunc, types as t
floats, xruns = t.CPointer(t.float32), numpy.zeros(1, numpy.int64)
@cfunc(t.intc(floats, floats, t.ulong, t.voidptr, t.ulong, t.CPointer(t.int64)))
def copy(heard, out, count, times, flags, xruns):
    xruns[0] += flags & 12 != 0
    for i in range(2 * t.int64(count)):
        out[i] = heard[i]
    return 0
data = sounddevice._ffi.cast("void *", xruns.ctypes.data)
given = dict(callback=copy.address, userdata=data)
with sounddevice._StreamBase("duplex", {RATE}, 0, "system", 2, **given):
    for line in sys.stdin:
        print(xruns[0], flush=True)
"""


def main(seconds="600", latency="0", block="64", stages="1"):
    """`latency` may be `default`, and `stages` 3."""
    with tempfile.TemporaryDirectory() as name:
        folder, rng, apart = Path(name), np.random.default_rng(1), stages == "3"
        files = [folder / "a.npy", folder / "b.npy"]
        for path in files:
            np.save(path, rng.normal(size=(TAPS, 2)) / TAPS + np.eye(TAPS, 1))
        nodes = [
            {"type": "audio_source", "device": "system", "stage": "in" if apart else "room"},
            {"name": "room", "type": "fir", "taps": files[0]},
            {"name": "out", "type": "audio_sink", "device": "system"},
        ]
        nodes[-1]["stage"] = "out" if apart else "room"
        nodes[-1]["latency"] = None if latency == "default" else latency
        with (
            jack(folder, RATE, int(block)) as ours,
            jack(folder, RATE, int(block)) as theirs,
            patch.dict(os.environ, ours.env, clear=True),
            Pipeline(rate=RATE, block=int(block), nodes=nodes).start() as run,
        ):
            _compare(run, files, int(seconds), theirs.env)
            with probing(ours.env, folder / "probe.npy"):
                time.sleep(1)
            print(f"  round trip: {round_trip(folder / 'probe.npy')} samples")


def _compare(run, files, seconds, their_env):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", BARE], env=their_env, text=True, **pipes) as bare:

        def counts():
            print(file=bare.stdin, flush=True)
            theirs, own = int(bare.stdout.readline()), run.status()["nodes"]["out"]["counters"]
            names = "xruns", "underruns", "late_changes"
            return np.array([theirs, *(own.get(name, 0) for name in names)])

        before, began, waits = counts(), time.monotonic(), []
        for swap in range(1, seconds + 1):
            asked = time.monotonic()
            run.set({"room": {"taps": files[swap % 2]}})
            waits.append(time.monotonic() - asked)
            time.sleep(max(0, began + swap - time.monotonic()))
        theirs, ours, underruns, late = counts() - before
    print(
        f"{time.monotonic() - began:.0f} s, {seconds} swaps\n"
        f"  xruns: unsmear {ours}, compiled pass-through {theirs}\n"
        f"  underruns of our own: {underruns}; late changes: {late}\n"
        f"  a swap is heard {1000 * np.median(waits):.0f} ms after it is asked for (median)"
    )
