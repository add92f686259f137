"""Sound devices: discovery, PortAudio streams, their ring buffers, and resampling between clocks.

PortAudio runs in a process of its own, so that a driver cannot take a stage down.
"""
