"""Adaptive filters: LMS and NLMS, RLS, affine projection (APA), Wiener, and the hum canceller.

`equalizer` is the symbol loop, with decision feedback (DFE) and the carrier PLL.
"""
