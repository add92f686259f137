"""A pipeline between two programs loses a stage, and both programs carry on."""

import os
import signal

import numpy as np

from running import PATIENCE, service, wait_until
from unsmear import Receiver, Sender


def test_both_connections_come_back_and_the_user_is_told(tmp_path):
    any_port, x = "tcp://127.0.0.1:*", np.arange(200, dtype=np.float32)
    with Sender(any_port) as sender, Receiver(any_port, bind=True) as receiver:
        nodes = [
            {"name": "in", "type": "zmq_source", "endpoint": sender.endpoint},
            {"type": "zmq_sink", "endpoint": receiver.endpoint, "bind": False},
        ]
        with service(tmp_path, nodes, rate=8000, realtime=False) as running:
            sender.send(x)
            np.testing.assert_array_equal(receiver.receive(PATIENCE), x)
            os.kill(running.pids()["in"], signal.SIGKILL)
            wait_until(lambda: "stage 'in' died or hung, and was restarted" in running.log)
            sender.send(-x)
            sender.close()
            np.testing.assert_array_equal(np.concatenate(list(receiver))[-200:], -x)
            assert running.exit_code() == 0
