"""Small C drivers, so that a C library is not timed through a Python call for every sample."""

import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path

from benchmarks.timing import Missing


@functools.cache
def build(source, *libraries, remedy="install a C compiler"):
    """Compile a C file of this folder for the kernels' processor, and load it."""
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "driver.so"
        target = os.environ.get("NUMBA_CPU_NAME", "native")
        words = [os.environ.get("CC", "cc"), "-O3", f"-march={target}", "-shared", "-fPIC"]
        words += [Path(__file__).with_name(source), "-o", built, *(f"-l{x}" for x in libraries)]
        try:
            subprocess.run(words, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise Missing(remedy) from error
        return ctypes.CDLL(str(built))


def pointer(array):
    return ctypes.c_void_p(array.ctypes.data)
