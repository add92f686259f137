"""Fixed filters: FIR by partitioned convolution, IIR and biquads, polyphase and multirate
resampling, 2-D convolution, the FFT, and level detectors.
"""
