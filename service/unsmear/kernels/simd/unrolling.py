"""Keeping LLVM from unrolling a loop."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def keep_rolled(typing: Any) -> Any:
    """Call this in a loop of few turns, where copies only slow both compiling and running.

    It is no instruction at all, but LLVM gives a loop with a convergent call no remainder loop.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind"))

    return types.void(), emit
