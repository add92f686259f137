import numpy as np

from examples import Example

LONG = np.random.default_rng(0).normal(size=1500) / 40
LONG[700] = 1


def recording(folder):
    np.save(folder / "in.npy", np.random.default_rng(1).normal(size=(700, 2)))
    return {"path": folder / "in.npy", "loop": True, "rate": 8000}


EXAMPLES = [
    Example("file_source", recording),
    Example("signal", {"kind": "pink", "seed": 1, "channels": 2}, {"amplitude": 0.5}, label="pink"),
    Example("signal", {"kind": "sine", "complex": True}, {"frequency": 300}, label="sine"),
    Example("signal", {"kind": "sweep", "duration": "1 s"}, {"amplitude": 2}, label="sweep"),
    Example("gain", {"gain": -0.5, "gain_db": 3}, {"gain": 2}),
    Example("delay", {"delay": 37}, {"delay": 5}),
    Example("channel", {"taps": [0.2, 1, -0.3]}, {"taps": [1, 0.5]}),
    Example("fir", {"taps": ["0.1j", 0.2, "1-1j"]}, {"taps": LONG}, label="short"),
    Example("fir", {"taps": LONG}, {"taps": [1, 2]}, label="long"),
    Example("noise", {"snr_db": 30, "seed": 1}, {"rms": 0.1}),
    Example("lms", {"length": 12, "step": 0.3, "delay": 4}, {"output": "error"}, delay="reference"),
    Example(
        "lms",
        {"length": 12, "step": "auto", "delay": 4},
        {"output": "error"},
        delay="reference",
        label="auto",
    ),
    Example(
        "wiener",
        {"length": 12, "interval": 500, "delay": 4},
        {"output": "error"},
        delay="reference",
    ),
    Example("file_sink", lambda folder: {"path": folder / "out.npy"}),
    Example("null_sink", {}),
]
