"""`scripts/bench [NAME [ARGUMENT...]]` runs the `main` of a module here; by default `speed`."""

import os
import pkgutil
import sys
from importlib import import_module

import benchmarks

name, *arguments = sys.argv[1:] or ["speed"]
if name == "speed":  # a peer's idle BLAS threads would spin on the core that it is kept to
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
modules = [info.name for info in pkgutil.iter_modules(benchmarks.__path__)]
module = import_module(f"benchmarks.{name}") if name in modules and name[0] != "_" else None
if not hasattr(module, "main"):
    sys.exit(f"there is no benchmark '{name}'; docs/internals/performance.md lists them")
module.main(*arguments)
