"""Flush-to-zero (FTZ, DAZ) inside a kernel: processors can be 100 times slower on subnormals.

    mode = flush_subnormals()
    ...  # must not raise or return
    restore_subnormals(mode)

The mode belongs to the thread. On processors other than x86-64 and ARM64 both calls do nothing.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from unsmear.kernels.jit import cgutils

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_IS_ARM = platform.machine().lower() in ("aarch64", "arm64")
# MXCSR's flush-to-zero and denormals-are-zero bits; FPCR's FZ bit does the work of both.
_FLUSH_BITS = (1 << 15 | 1 << 6) if _IS_X86 else 1 << 24
_MODE = ir.IntType(64)


def _call_mxcsr(builder: Any, instruction: str, slot: Any) -> None:
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    name = f"llvm.x86.sse.{instruction}"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])


def _read_mode(builder: Any) -> Any:
    if _IS_ARM:
        return builder.asm(ir.FunctionType(_MODE, []), "mrs $0, fpcr", "=r", [], True)
    slot = cgutils.alloca_once_value(builder, _MODE(0))
    if _IS_X86:
        _call_mxcsr(builder, "stmxcsr", slot)
    return builder.load(slot)


def _write_mode(builder: Any, mode: Any) -> None:
    if _IS_ARM:
        signature = ir.FunctionType(ir.VoidType(), [_MODE])
        builder.asm(signature, "msr fpcr, $0", "r,~{memory}", [mode], True)
    elif _IS_X86:
        _call_mxcsr(builder, "ldmxcsr", cgutils.alloca_once_value(builder, mode))


@intrinsic
def flush_subnormals(typing: Any) -> Any:
    """Start taking subnormals as zero. Returns the mode to restore."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mode = _read_mode(builder)
        _write_mode(builder, builder.or_(mode, _MODE(_FLUSH_BITS)))
        return mode

    return types.uint64(), emit


@intrinsic
def restore_subnormals(typing: Any, mode: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _write_mode(builder, args[0])

    return types.void(types.uint64), emit
