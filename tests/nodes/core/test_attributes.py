"""A node's settings as attributes."""

import copy

import numpy as np
import pytest

from unsmear.errors import SettingsError
from unsmear.nodes import Fir, Gain, Lms

X = np.random.default_rng(1).standard_normal(2000)


def test_assigning_is_set():
    assigned, told = Lms(length=4), Lms(length=4)
    for node in (assigned, told):
        node.process(X[:20], reference=2 * X[:20])
    held = assigned.taps
    assigned.frozen = True
    told.set(frozen=True)
    assert np.array_equal(assigned.process(X, reference=X), told.process(X, reference=X))
    assert np.array_equal(assigned.taps, held)
    assert assigned.frozen is True


def test_settings_that_are_properties_and_switches_can_be_assigned():
    node = Lms(length=2)
    node.taps, node.delay, node.bypass = [1, 2], 3, False
    assert (list(node.taps), node.get()["delay"], node.bypass) == ([1, 2], 3, False)
    fir = Fir(taps=[1])
    fir.taps = [0.5]
    assert np.array_equal(fir.process(X), X / 2)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("forzen", True, "did you mean 'frozen'"),
        ("Frozen", True, "did you mean 'frozen'"),
        ("steps", 0.1, "did you mean 'step'"),
        ("normalised", False, "did you mean 'normalized'"),
        ("step", -1, "out of range"),
        ("training", 5, "cannot change"),
    ],
)
def test_mistakes_raise_and_change_nothing(name, value, message):
    node = Lms()
    before = node.get()["step"], dict(vars(node))
    with pytest.raises(SettingsError, match=message):
        setattr(node, name, value)
    assert (node.get()["step"], vars(node)) == before


def test_users_keep_their_own_attributes():
    class Logged(Gain):
        def __init__(self):
            self.early = 1
            super().__init__(gain=2)
            self.gain = "mine"

        def start_log(self):
            self.gains = []

    node = Logged()
    node.start_log()
    node.label, node.gains = "left", [1]
    assert (node.early, node.gain, node.label, node.gains) == (1, "mine", "left", [1])
    assert np.array_equal(copy.copy(node).process(X), 2 * X)
    assert not hasattr(node, "missing")
