"""Nodes that measure and change nothing: levels, and error rates against a reference."""
