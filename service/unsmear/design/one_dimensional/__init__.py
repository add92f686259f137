"""1-D filter design: channel inverses, Wiener filters, fits to a measured response, multirate
approximations and biquads.
"""
