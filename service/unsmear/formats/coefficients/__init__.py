"""Filter coefficients in files: text, binary, fixed-point and design files.

`reader` is the way in, and `export` the way out.
"""
