"""The `mix` node, and the plane waves that `signal` gives it."""

import numpy as np
import pytest

from unsmear import InputError, Pipeline
from unsmear.nodes import Mix, Signal

A, B = np.random.default_rng(0).normal(size=(2, 50, 3))


def test_inputs_are_weighted_added_and_then_mixed():
    matrix = np.array([[1, 0, 2j], [0.5, -1, 0]])
    y = Mix(gains=[2, -1, 3], matrix=matrix).process(A, B, A[:, 0])
    np.testing.assert_allclose(y.T, matrix @ (2 * A - B + 3 * A[:, :1]).T)


def test_a_flat_matrix_makes_one_channel():
    np.testing.assert_allclose(Mix(matrix=[1, 1, 1]).process(A), A.sum(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("settings", "signals", "message"),
    [
        ({"gains": [1]}, (A, B), "gains: has 1 value"),
        ({}, (A, B[:, :2]), "inputs: have 3, 2 channels"),
        ({"matrix": [[1, 2]]}, (A,), "matrix: has 2 column"),
    ],
)
def test_inputs_that_do_not_fit_are_refused(settings, signals, message):
    with pytest.raises(InputError, match=message):
        Mix(**settings).process(*signals)


def test_inputs_names_exactly_what_is_added(tmp_path):
    sources = [
        {"name": name, "type": "signal", "kind": "impulse", "amplitude": height, "duration": 2}
        for name, height in (("a", 1), ("b", 10), ("c", 100))
    ]
    mix = {"type": "mix", "inputs": ["b", "a"], "gains": [2, 3]}
    sink = {"type": "file_sink", "path": tmp_path / "sum.npy"}
    Pipeline(rate=100, placement="inline", nodes=[*sources, mix, sink]).run()
    assert np.load(sink["path"]).tolist() == [23, 0]
    with pytest.raises(InputError, match="cannot go with `inputs`"):
        Pipeline(rate=100, nodes=[*sources, {**mix, "input": "c"}, sink])


def test_channel_delay_makes_a_plane_wave():
    wave = {"rate": 1000, "channels": 4, "precision": "double"}
    sine = Signal(kind="sine", frequency=70, channel_delay=-0.3, **wave).read(99)
    time = np.arange(99)[:, None] + 0.3 * np.arange(4)
    np.testing.assert_allclose(sine, np.sin(2 * np.pi * 0.07 * time), atol=1e-12)
    sweep = Signal(kind="sweep", duration=500, channel_delay=2, **wave).read(500)
    np.testing.assert_allclose(sweep[6:, 3], sweep[:-6, 0], atol=1e-9)
    with pytest.raises(InputError, match="channel_delay: white has none"):
        Signal(channel_delay=1)
