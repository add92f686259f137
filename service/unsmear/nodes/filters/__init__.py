"""Nodes with fixed coefficients: FIR, 2-D FIR, multirate, IIR, parametric EQ and delay."""
