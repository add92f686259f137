"""A node carries on from the state that a release saved."""

import numpy as np
import pytest

from released import storing
from released.feeding import feed
from released.releases import each_file
from released.results import assert_close, assert_holds, keys_of, lost_keys
from unsmear import nodes

pytestmark = pytest.mark.usefixtures("in_copy")


def fresh(case):
    precision = "double" if np.dtype(case["dtype"]).char in "dD" else "single"
    return getattr(nodes, case["class"])(precision=precision, **case["settings"])


@each_file("states/*.json")
def test_a_state_opens_and_carries_on(release, path):
    case = storing.read(path)
    with fresh(case) as node:
        node.load_state(case["state"])
        assert_holds(node.get(), case["in_force"])
        if case["before"] is None:
            return
        assert node.delay == pytest.approx(case["delay"])
        if case["class"] == "Fdaf":
            assert_cancels(node, case)
        else:
            assert_close(feed(node, case, case["position"], case["after"]), case["output"])
        assert lost_keys(keys_of(case["figures"]), node.figures) == []


def assert_cancels(node, case):
    """Its learning rule may improve, so it is held to the release's residual, within 3 dB."""
    error = feed(node, case, case["position"], 4096)
    for part in (error[: case["after"]], error):  # at once, and as it goes on learning
        assert np.mean(part**2) < 2 * np.mean(case["output"] ** 2)


@each_file("states/lms*.json")
def test_lms_with_a_numeric_step_learns_as_it_did(release, path):
    case = storing.read(path)
    assert_close(feed(fresh(case), case, 0, case["before"]), case["from_the_start"])
