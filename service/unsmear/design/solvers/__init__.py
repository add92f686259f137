"""Least-squares solvers for filter design: Toeplitz systems (Levinson, Schur, conjugate
gradients), the covariance method and deconvolution.
"""
