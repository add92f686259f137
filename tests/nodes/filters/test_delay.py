import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from unsmear.errors import InputError
from unsmear.nodes import Delay


@settings(max_examples=100)
@given(
    delay=st.integers(0, 300),
    max_delay=st.sampled_from([None, 0, 100]),
    cuts=st.lists(st.integers(1, 1000), max_size=30),
    dtype=st.sampled_from([np.float32, np.complex128]),
)
def test_shifts_exactly_across_blocks_and_saved_states(delay, max_delay, cuts, dtype):
    x = np.random.default_rng(1).standard_normal((1000, 2)).astype(dtype)
    node, outputs = Delay(delay=delay, max_delay=max_delay), []
    for index, block in enumerate(np.split(x, sorted(cuts))):
        outputs.append(node.process(block))
        if index % 4 == 3:
            state, node = node.save_state(), Delay(delay=0)
            node.load_state(state)
    np.testing.assert_array_equal(np.concatenate(outputs), np.pad(x, [(delay, 0), (0, 0)])[:1000])
    assert node.delay == delay


@given(steps=st.lists(st.tuples(st.integers(0, 48000), st.integers(1, 60000)), max_size=5))
def test_a_change_within_a_second_plays_real_history(steps):
    node, position = Delay(delay=0), 0
    for delay, count in steps:
        node.set(delay=delay, fade=0)
        ramp = np.arange(position, position + count)
        np.testing.assert_array_equal(node.process(ramp), np.maximum(ramp - delay, 0))
        position += count


def test_input_older_than_max_delay_is_silence():
    node = Delay(delay=1, max_delay=2)
    node.process([1, 2, 3, 4, 5])
    node.set(delay=4, fade=0)
    assert node.process([6, 7, 8, 9, 10]).tolist() == [0, 0, 4, 5, 6]


def test_a_time_is_counted_at_the_streams_rate():
    assert Delay(delay="10 ms", rate=8000).delay == 80


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"delay": -1}, "delay: -1 is out of range"),
        ({"delay": 2**24 + 1}, "at most 16,777,216"),
        ({"delay": "soon"}, "not a duration"),
        ({"delay": 2**24}, "delay: 16,777,216 samples on 5 channels is past the limit"),
        ({"delay": 1, "max_delay": 2**24}, "max_delay: .* past the limit"),
        ({"delay": 1, "max_delay": "1 h"}, "max_delay: .* out of range"),
    ],
)
def test_refuses(given, message):
    with pytest.raises(InputError, match=message):
        Delay(**given).process(np.ones((4, 5)))
