import subprocess
import sys

import numba

from unsmear.kernels.jit import FASTMATH, repeatable


def divide(a, b):
    return a / b


def test_a_kernel_keeps_its_own_flags_whatever_compiled_before_it():
    numba.njit(error_model="numpy", fastmath=FASTMATH)(divide)(1j, 2 + 1j)
    exact = repeatable(numba.njit(error_model="numpy")(divide))
    assert exact(4j, 2j) == 2
    code = exact.inspect_llvm(exact.signatures[0])
    assert "fdiv" in code and "fdiv reassoc" not in code


CHAIN = """
import sys
from unsmear.nodes import Channel, Lms, Noise, Signal
sent = Signal(seed=1).read(256)
heard = Noise(snr_db=30, seed=2).process(Channel(taps=[1, 0.5]).process(sent))
Lms(step="auto").process(heard, sent)
print(Lms(length=32).process(heard, sent).tobytes().hex(), "numba.np.linalg" in sys.modules)
"""


def test_cached_kernels_give_the_same_bits_without_the_compilers_library():
    first, second = (subprocess.check_output([sys.executable, "-c", CHAIN]).split() for _ in "12")
    assert second == [first[0], b"False"]
