"""Nodes that learn: LMS and NLMS, RLS, APA, CMA, Wiener, the echo and hum cancellers.

`equalizer` has the options for symbols: training, decision feedback (DFE) and the carrier PLL.
"""
