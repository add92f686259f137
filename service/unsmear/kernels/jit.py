"""The one way kernels are compiled."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.runtime import rtsys

# Everything in fastmath but "nnan" and "ninf", which would compile the NaN checks away.
FASTMATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, cache on disk, release the GIL.

    A kernel is inlined into those that call it. Otherwise a fresh caller would use the callee's
    own code and a cached one its copy, and under fastmath the two round differently.
    """
    options = {"fastmath": FASTMATH, "error_model": "numpy", "forceinline": True}
    return repeatable(numba.njit(cache=True, nogil=True, **options)(function))


def repeatable(dispatcher: Any) -> Any:
    """Make a kernel's last bit independent of what the process compiled before it.

    numba builds helpers, such as a power, once a process, with the flags of their first user.
    """
    if build := getattr(dispatcher, "compile", None):  # None if NUMBA_DISABLE_JIT is set

        def build_afresh(signature: Any) -> Any:
            helpers = getattr(dispatcher.targetctx, "cached_internal_func", {})
            helpers.clear()
            try:
                return build(signature)
            finally:
                helpers.clear()  # this may be a callee, compiled in the middle of its caller

        dispatcher.compile = build_afresh
    if cache := getattr(dispatcher, "_cache", None):
        _skip_imports(cache)
        _expire_together(cache)
    return dispatcher


def _skip_imports(cache: Any) -> None:
    """Read the cache without first importing numba's whole library, and scipy.linalg with it.

    That is a third of a start. Machine code needs only the allocator; compiling imports the rest.
    """
    if read := getattr(cache, "_load_overload", None):

        def load(signature: Any, context: Any) -> Any:
            rtsys.initialize(context)
            return read(signature, context)

        cache.load_overload = load


def _expire_together(cache: Any) -> None:
    """numba watches only a kernel's own file, and would keep old copies of what it calls."""
    index = getattr(cache, "_cache_file", None)
    if index and hasattr(index, "_source_stamp"):
        index._source_stamp = index._source_stamp, _last_edit()


@functools.cache
def _last_edit() -> float:
    return max((path.stat().st_mtime for path in Path(__file__).parent.rglob("*.py")), default=0)
