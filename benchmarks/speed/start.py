"""From typing `unsmear run` to the default pipeline's first sample, beside `import numba`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.speed.table import Row
from benchmarks.timing import ROUNDS, Spread

CONFIG = Path(__file__).parents[2] / "config.yaml"
UNSMEAR = [sys.executable, "-m", "unsmear"]
# An installed package has its bytecode.
ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}


def seconds_to_first_sample(**variables):
    """The sink writes to a pipe, so that the first sample can be seen leaving the last stage."""
    words = [*UNSMEAR, "run", CONFIG, "--set", "out.type=stdout_sink"]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        with subprocess.Popen(
            [*words, "--plot", Path(folder) / "run.png"],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**ENVIRONMENT, **variables},
        ) as run:
            if not run.stdout.read(1):
                raise SystemExit("the default pipeline gave no sample")
            seconds = time.perf_counter() - began
            run.terminate()
            run.stdout.read()
    return seconds


def seconds_to_import_numba():
    """Up to the end of the import: unloading numba is not counted."""
    began = time.perf_counter()
    words = [sys.executable, "-c", "import numba; print(flush=True)"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, env=ENVIRONMENT) as python:
        python.stdout.read(1)
        return time.perf_counter() - began


def loads_numba(*words):
    command = [sys.executable, "-X", "importtime", *UNSMEAR[1:], *words]
    listing = subprocess.run(command, capture_output=True, text=True, env=ENVIRONMENT).stderr
    modules = {line.rpartition("|")[2].strip() for line in listing.splitlines()}
    if "unsmear.cli.commands" not in modules:
        raise SystemExit(f"unsmear {words[0]} did not start")
    return "numba" in modules


def rows():
    seconds_to_first_sample()  # fills the cache
    ours, numba = np.array(
        [(seconds_to_first_sample(), seconds_to_import_numba()) for _ in range(ROUNDS)]
    ).T
    ratio = Spread.of(ours / numba)
    yield Row(
        "Start to first sample, warm cache",
        f"{np.median(ours):.2f} s",
        f"`import numba`, {np.median(numba):.2f} s",
        f"{ratio} x",
        "at most 1.5 x",
        ratio.median <= 1.5,
    )
    with tempfile.TemporaryDirectory() as cache:
        cold = seconds_to_first_sample(NUMBA_CACHE_DIR=cache)
    yield Row("Start to first sample, first run", f"{cold:.1f} s", "", "", "4 s", cold <= 4)
    with tempfile.TemporaryDirectory() as folder:
        nobody = ["--endpoint", f"ipc://{folder}/none", "--timeout", "0.01"]
        is_light = not (loads_numba("--help") or loads_numba("ctl", "status", *nobody))
    verdict = "no numba" if is_light else "numba is loaded"
    yield Row("`--help` and `ctl`", verdict, target="no numba", is_met=is_light)
