"""SIMD vectors, pointers and floating-point modes for numba.

Kernels use these where LLVM would not vectorise a loop by itself.
"""
