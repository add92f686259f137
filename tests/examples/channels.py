from examples import Example

MOVES = "tests/nodes/channels/test_channel_models.py"
RECEIVER = {"carrier_offset": 30, "phase_noise": 2, "iq_gain_db": 1, "clip": 2, "bits": 22}

EXAMPLES = [
    Example("channel", {"preset": "proakis_b", "a": [1, -0.6]}, {"taps": [1, 0.5]}, label="preset"),
    Example(
        "channel",
        {"path_delays": [0.3, "0.1 ms"], "fading": "rayleigh", "doppler": 90, "seed": 1},
        {"doppler": 400},
        delay=MOVES,
        label="fading",
    ),
    Example(
        "channel",
        {"taps": [0.2, 1], "clock_ppm": 100, "seed": 1, **RECEIVER},
        {"clock_ppm": -300, "carrier_offset": -70},
        label="receiver",
    ),
]
