"""`max_gain_db`, on a pipeline that is playing."""

import pytest

from running import service, unsmear, write_pipeline
from sound_servers import jack
from unsmear import InputError

BASS = {"type": "peaking", "frequency": 31, "q": 8, "gain_db": 6, "channels": [2]}
NODES = [
    {"type": "signal", "channels": 2},
    {"name": "volume", "type": "gain", "gain_db": -20},
    {"name": "eq", "type": "peq", "filters": [BASS]},
    {"name": "room", "type": "fir", "taps": [1]},
    {"name": "both", "type": "mix", "matrix": [[1, 0], [0, 1]]},
]


def test_a_change_past_the_limit_is_refused_whichever_node_makes_it(tmp_path):
    nodes = [*NODES, {"type": "audio_sink", "max_gain_db": -10, "latency": "200 ms"}]
    with (
        jack(tmp_path) as server,
        service(tmp_path, nodes, env=server.env, placement="inline") as run,
    ):
        for changes, gain in (
            ({"volume": {"gain_db": 60}}, 66),
            ({"volume": {"gain_db": 60, "mute": True}}, 66),
            ({"volume": {"bypass": True}}, 6),
            ({"eq": {"filters": [{**BASS, "gain_db": 11.5}]}}, -8),
            ({"room": {"taps": [1, 1]}}, -8),
            ({"both": {"matrix": [[1, 0], [2, -1]]}}, -8),
        ):
            with pytest.raises(
                InputError, match=rf"would be \{gain:+}\.\d dB, past its `max_gain_db`"
            ):
                run.client.set(changes)
        run.client.set({"volume": {"gain_db": -60}, "room": {"taps": [100]}})
        assert run.client.get("volume")["gain_db"] == -60
        nodes[-1]["max_gain_db"] = -15
        done = unsmear("check", write_pipeline(tmp_path, nodes), env=server.env)
        assert done.returncode == 2 and "-14.0 dB" in done.stderr


def test_with_no_limit_a_large_rise_gets_a_notice(tmp_path):
    nodes = [*NODES, {"type": "audio_sink", "latency": "200 ms"}]
    with (
        jack(tmp_path) as server,
        service(tmp_path, nodes, env=server.env, placement="inline") as run,
    ):
        assert not run.client.set({"volume": {"gain_db": -1}})["notices"]
        assert "rose by over 20 dB" in run.client.set({"volume": {"gain_db": 20}})["notices"][0]
