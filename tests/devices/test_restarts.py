import os
import signal
from unittest.mock import patch

from running import wait_until
from sound_servers import jack
from unsmear import Pipeline


def test_a_device_carries_on_when_its_stages_are_killed(tmp_path):
    nodes = [
        {"name": "mic", "type": "audio_source", "device": "syst"},
        {"name": "a", "type": "gain"},
        {"name": "b", "type": "gain"},
        {"name": "out", "type": "audio_sink", "device": "syst"},
    ]
    with (
        jack(tmp_path) as server,
        patch.dict(os.environ, server.env, clear=True),
        Pipeline(nodes=nodes).start() as run,
    ):

        def flow_on():
            goal = run.status()["position"] + 12000
            wait_until(lambda: run.status()["stages"][-1]["position"] > goal, 30)

        for count in (1, 2):
            flow_on()
            os.kill(run.status()["stages"][count - 1]["pid"], signal.SIGKILL)
            wait_until(lambda n=count: run.status()["restarts"] == n, 30)
        flow_on()
    result = run.wait()
    assert result["latency"]["queues"] == result["latency"]["target"]
    assert result["nodes"]["out"]["connected"]
