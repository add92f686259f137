"""What both ends of the control socket agree on. docs/reference/protocol.md states all of it."""

READ_ONLY_METHODS = frozenset({"status", "get", "describe", "history", "capture", "listen"})

#: Over all the parts of a request.
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_FRAMES = 256
#: Smaller arrays are written out in the JSON.
LEAST_FRAME_VALUES = 1024
#: By name: the `array` module's code for one part of a value, and how many parts it has.
DTYPES = {"float32": ("f", 1), "float64": ("d", 1), "complex64": ("f", 2), "complex128": ("d", 2)}
