"""Channel simulation: multipath, fading, receiver impairments and noise."""
