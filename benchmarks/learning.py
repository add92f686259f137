"""What `lms` has learnt from real recordings, and what `step: auto` and `frozen_db` cost."""

import time
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import lfilter

from benchmarks.timing import BLOCK, ROUNDS, in_blocks
from unsmear.nodes import Lms

LENGTH = 16


def through_channel(sent):
    x = lfilter([1, 0.6667, 0.3333], 1, sent)
    return x + 1e-3 * x.std() * np.random.default_rng(0).standard_normal(len(x))


def held_still(path):
    """The error in dB over the whole recording, for each way of finding the taps."""
    d = soundfile.read(path, always_2d=True)[0][:, 0]
    x = through_channel(d)
    rows = np.lib.stride_tricks.sliding_window_view(np.r_[np.zeros(LENGTH - 1), x], LENGTH)
    found = {"least squares": np.linalg.lstsq(rows[:, ::-1], d, rcond=None)[0]}
    for step in ("auto", 0.5, 0.01):
        eq = Lms(length=LENGTH, step=step, precision="single")
        eq.process(x, reference=d)
        found[f"step {step}"] = eq.taps
    errors = {name: lfilter(taps, 1, x) - d for name, taps in found.items()}
    return {name: 10 * np.log10(e @ e / (d @ d)) for name, e in errors.items()}


def least_seconds(*works):
    """In turn, so that each meets the same machine."""
    times = np.zeros((ROUNDS, len(works)))
    for row in times:
        for index, work in enumerate(works):
            began = time.thread_time()
            work()
            row[index] = time.thread_time() - began
    return times.min(axis=0)


def speeds(length, dtype, count=64 * BLOCK):
    d = np.random.default_rng(1).standard_normal(2 * count).view(complex)
    d = d if np.dtype(dtype).kind == "c" else d.real
    x, d = through_channel(d).astype(dtype), d.astype(dtype)
    plain, auto = Lms(length=length), Lms(length=length, step="auto")
    works = [in_blocks(node.process, x, d) for node in (plain, auto)]
    nlms, least_squares = least_seconds(*works)
    live = in_blocks(plain.process, x[:48000], d[:48000], block=256)
    second, figures = least_seconds(live, lambda: plain.figures)
    print(
        f"{length:5} taps, {np.dtype(dtype)!s:10} NLMS {count / nlms / 1e6:6.1f} MS/s   "
        f"auto {nlms / least_squares:.2f} x that   "
        f"frozen_db {figures / second:.1%} of a live stream at 48 kHz"
    )


def main(folder="../shared/data"):
    for path in sorted(Path(folder, "audio").glob("*")):
        results = "   ".join(f"{name} {db:5.1f} dB" for name, db in held_still(path).items())
        print(f"{path.name:28}{results}")
    for dtype in (np.float32, np.complex64):
        for length in (16, 32, 256, 1024):
            speeds(length, dtype)
