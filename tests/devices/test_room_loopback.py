"""Room correction from end to end, on real PortAudio streams.

measure -> sink `music` -> the shipped pipeline, then a cabinet as the room -> sink `air` -> measure
"""

import json

import numpy as np
import soundfile
from ruamel.yaml import YAML

from running import ROOT, command, service, unsmear
from sound_servers import pulse

RATE = 44100
THIRD_OCTAVES = 1000 * 10 ** (np.arange(-10, 8) / 10)  # 100 Hz to 5 kHz


def third_octaves_db(path):
    """About their mean."""
    taps, rate = soundfile.read(path, always_2d=True)
    power, hz = abs(np.fft.rfft(taps[:, 0], 2**17)) ** 2, np.fft.rfftfreq(2**17, 1 / rate)
    bands = [(hz >= centre / 10**0.05) & (hz < centre * 10**0.05) for centre in THIRD_OCTAVES]
    levels = 10 * np.log10([power[band].mean() for band in bands])
    return levels - levels.mean()


def test_measure_design_swap_and_measure_again_is_flat(tmp_path, data):
    cabinet = data / "ir_speaker/tuna_guitar_cabinet.wav"
    nodes = YAML(typ="safe").load(ROOT / "pipelines/room.yaml")["nodes"]
    nodes.insert(-1, {"name": "cabinet", "type": "channel", "taps": cabinet, "stage": "room"})
    named = {node["name"]: node for node in nodes}
    named["eq"]["taps"] = [1]
    del named["speakers"]["max_gain_db"]  # the cabinet, which stands for a room, would count
    # Long queues, for a machine that is running other tests.
    named["music"]["latency"] = named["speakers"]["latency"] = "300 ms"

    def measured(server, name):
        words = ["--output-channel", 1, "--duration", "1 s", "--length", "150 ms", "--rate", RATE]
        words += ["--level-db", -30, "--no-plot", "--json", "-o", name]
        for _ in range(3):  # as a user would, measure again on being warned of a dropout
            done = unsmear("measure", *words, env=server.routed("music", "air"), cwd=tmp_path)
            assert done.returncode == 0, done.stderr
            if json.loads(done.stdout)["snr_db"] > 40:
                break
        return third_octaves_db(tmp_path / name)

    with (
        pulse(tmp_path, ["music", "air"], RATE) as server,
        service(tmp_path, nodes, env=server.routed("air", "music"), rate=RATE, block=1024) as live,
    ):
        before = measured(server, "room.wav")
        words = ["room.wav", "--band", 80, 6000, "--max-boost-db", 12, "--length", 4096]
        assert command("design", "inverse", *words, "--minimum-phase", cwd=tmp_path).returncode == 0
        live.client.set({"eq": {"taps": str(tmp_path / "inverse.json")}})
        after = measured(server, "corrected.wav")
        live.client.stop()
        assert live.exit_code() == 0

    print(f"deviation: {abs(before).max():.2f} dB before, {abs(after).max():.2f} dB after")
    np.testing.assert_allclose(before, third_octaves_db(cabinet), atol=0.3)
    assert abs(before).max() > 3
    assert abs(after).max() <= 1
