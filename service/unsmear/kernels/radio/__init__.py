"""Digital links: symbol sources, the slicer, fading channels and counter-based noise."""
