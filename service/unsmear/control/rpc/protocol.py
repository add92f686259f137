"""What both ends of the control socket agree on. docs/reference/protocol.md states all of it."""

READ_ONLY_METHODS = frozenset(
    {"status", "get", "describe", "history", "capture", "listen", "presets"}
)

#: Over all the parts of a request.
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_FRAMES = 256
#: Smaller arrays are written out in the JSON.
LEAST_FRAME_VALUES = 1024
#: By name: the `array` module's code for one part of a value, and how many parts it has.
DTYPES = {"float32": ("f", 1), "float64": ("d", 1), "complex64": ("f", 2), "complex128": ("d", 2)}

# JSON-RPC 2.0 error codes.
PARSE_ERROR = -32700
INVALID_REQUEST = -32600
METHOD_NOT_FOUND = -32601
INVALID_PARAMS = -32602
INTERNAL_ERROR = -32603
#: The request was sound, but the run could not carry it out.
RUN_ERROR = -32000
#: Another change came first, so one made with `if_revision` was refused.
CONFLICT = -32001
#: Too much is under way. Nothing was done, and the request can be sent again.
BUSY = -32002
#: The client's key does not allow it.
FORBIDDEN = -32003
