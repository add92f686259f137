"""Plain ZeroMQ peers, such as a program in another language would be."""

import json
from contextlib import contextmanager

import zmq

from unsmear import Pipeline

ANY_PORT = "tcp://127.0.0.1:*"
#: Only a failing test waits this long.
PATIENCE = 120


@contextmanager
def plain_socket(kind):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.rcvtimeo, socket.sndtimeo = 0, 1000 * PATIENCE, 1000 * PATIENCE
        yield socket


def converse(pipeline, requests):
    """Each request's result, and what was published meanwhile. The last request is `stop`."""
    with (
        Pipeline.load(pipeline).start() as run,
        plain_socket(zmq.REQ) as control,
        plain_socket(zmq.SUB) as telemetry,
    ):
        control.connect(run.endpoint)
        telemetry.connect(run.status()["telemetry"])
        for topic in ("event", "samples/", "metrics"):
            telemetry.subscribe(topic)
        published, results = [telemetry.recv_multipart()], []

        def hear(kind):
            while kind not in map(kind_of, published):
                published.append(telemetry.recv_multipart())

        hear("metrics")
        for method, params in requests:
            control.send_json({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
            reply = control.recv_json()
            assert "result" in reply, f"{method}: {reply}"
            results.append(reply["result"])
            if method == "listen":
                hear(f"samples/{params['nodes'][0]}\n")
        hear("event ended")
    return results, {kind_of(parts): parts for parts in reversed(published)}


def kind_of(parts):
    topic = parts[0].decode()
    return f"event {json.loads(parts[1])['event']}" if topic == "event" else topic
