"""JSON-RPC 2.0 error codes."""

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
