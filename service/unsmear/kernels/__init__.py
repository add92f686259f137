"""numba loops: arrays in, arrays out.

`simd` has the vector types that they are written in, and `jit` the one way to compile them.
The rest is by subject: `filters`, `adaptive`, `echo` and `radio`.
"""
