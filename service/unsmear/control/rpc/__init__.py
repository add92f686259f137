"""JSON-RPC 2.0 over ZeroMQ: the protocol, the server and the client."""
