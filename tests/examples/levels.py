from examples import Example

EXAMPLES = [
    Example("limiter", {"ceiling_db": -12, "release": 500}, {"ceiling_db": -20, "lookahead": 100}),
    Example("limiter", {"ceiling_db": -12, "true_peak": True}, {"ceiling_db": -20}, label="true"),
    Example("compressor", {"threshold_db": -30, "knee_db": 6}, {"ratio": 2}),
    Example("loudness", {"gain_db": -12}, {"gain_db": -3}),
    Example("gain", {"gain_db": [0, -6]}, {"mute": [True, False]}, channels=(2,), label="each"),
    Example("delay", {"delay": [3, 40.3]}, {"delay": 7}, channels=(2,), label="each"),
    Example("meter", {}, {"window": 100}, alters=False),
]
