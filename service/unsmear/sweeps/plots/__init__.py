"""A sweep's figures: error rates, learning curves, constellations and eye diagrams."""
