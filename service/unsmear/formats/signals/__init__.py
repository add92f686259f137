"""Readers and writers of signal files: WAV and other audio, raw IQ, SigMF, NumPy and images.

`file_types` chooses one for a path.
"""
