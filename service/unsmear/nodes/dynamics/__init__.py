"""Nodes that set levels: gain, the mixing matrix and the limiter."""
