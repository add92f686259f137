"""Files and bytes.

`text` decodes and parses text, `signals` and `tables` read and write recordings, `coefficients`
reads and writes filters, and `imports` reads other programs' settings. Frames are here too.
"""
