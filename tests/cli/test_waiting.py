import pytest

from running import service, wait_until

ENDPOINT = {"endpoint": "tcp://127.0.0.1:*", "bind": True}


@pytest.mark.parametrize(
    ("nodes", "said"),
    [
        ([{"type": "zmq_source", **ENDPOINT}, {"type": "null_sink"}], "samples from tcp://127"),
        ([{"type": "signal"}, {"type": "zmq_sink", **ENDPOINT}], "a reader of tcp://127"),
    ],
)
def test_a_run_says_which_peer_it_is_waiting_for(tmp_path, nodes, said):
    with service(tmp_path, nodes, rate=48000, placement="inline", realtime=False) as live:
        wait_until(lambda: f"waiting for {said}" in live.log)
