"""unsmear beside its peers. Each group is a module here, whose `rows()` yields `table.Row`s."""

import os
import sys
from contextlib import contextmanager, nullcontext
from importlib import import_module

from benchmarks.speed.table import markdown

#: Each group, and whether it is kept to one core. Stages and flowgraphs may use every core.
GROUPS = {
    "adaptive": True,
    "fir": True,
    "long_fir": True,
    "noise": True,
    "biquads": True,
    "multirate": True,
    "fir2d": True,
    "chain": False,
    "latency": False,
    "overhead": True,
    "threads": False,
    "start": False,
}


def main(*groups):
    if unknown := set(groups) - set(GROUPS):
        sys.exit(f"there is no group '{min(unknown)}'; choose from {', '.join(GROUPS)}")
    rows = []
    for group in groups or GROUPS:
        with one_core() if GROUPS[group] else nullcontext():
            rows += import_module(f"benchmarks.speed.{group}").rows()
    print(f"\n{markdown(rows)}")


@contextmanager
def one_core():
    """Holds for the processes that a peer starts too. macOS has no way to ask for it."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
