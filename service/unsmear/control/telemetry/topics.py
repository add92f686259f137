"""What the two ends of the telemetry socket agree on."""

VERSION = 1
METRICS = b"metrics"
EVENT = b"event"


def samples_topic(node: str) -> bytes:
    """Subscriptions match by prefix. No name holds a newline, so `eq` cannot match `eq2`."""
    return f"samples/{node}\n".encode()


def host_and_port(endpoint: str) -> tuple[str, str]:
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    return host, port
