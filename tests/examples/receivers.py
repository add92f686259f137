from examples import Example

COMPLEX = ("complex64", "complex128")
OWN = "tests/nodes/radio has a test of its delay"

EXAMPLES = [
    Example("tune", {"frequency": 9000, "output_rate": 18000}, {"frequency": -7000}, fades=False),
    Example("tune", {"frequency": 700}, {"frequency": 0}, COMPLEX, label="shift", fades=False),
    Example("whiten", {"length": 8, "gap": 2}, {"prewhitening": 0.1}),
    Example("agc", {"attack": 32, "release": 500}, {"level": 0.2}),
    Example(
        "synchronize",
        {"symbol_rate": 4700, "modulation": "bpsk"},
        {"max_offset": 100, "rolloff": 0.9},
        channels=(1,),
        delay=OWN,
        fades=False,
        steady=False,
    ),
    Example("mlse", {"taps": [0.1, 0.05], "modulation": "bpsk"}, {"taps": [0.05, -0.1]}, delay=OWN),
    Example(
        "mlse",
        {"length": 2, "modulation": "qpsk", "training": 500},
        delay=OWN,
        label="learning",
        others=lambda x: {"reference": x},
    ),
    Example("decide", {"modulation": "pam4", "output": "llr"}, {"noise_power": 3}, delay=OWN),
    Example(
        "decide", {"modulation": "pi4dqpsk", "output": "bits"}, None, COMPLEX, (2,), OWN, "steps"
    ),
    Example("symbols", {"modulation": "oqpsk", "samples_per_symbol": 3, "prbs": 9}, label="offset"),
    Example("symbols", {"modulation": "pi4dqpsk", "channels": 2}, label="steps"),
]
