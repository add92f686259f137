import numpy as np
import pytest

from unsmear.nodes import Channel


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_with_nothing_set_the_output_is_the_input_bit_for_bit(dtype):
    x = np.random.default_rng(1).standard_normal((500, 2)).astype(dtype)
    x[:3, 0] = np.finfo(dtype).smallest_subnormal, -0.0, np.finfo(dtype).max
    channel = Channel()
    y = channel.process(x)
    assert y.tobytes() == x.tobytes()
    assert not np.shares_memory(x, y)
    assert channel.delay == 0


def test_smears_as_numpy_convolves():
    x, taps = np.random.default_rng(2).standard_normal(300), [1, 2 / 3, 1 / 3]
    y = Channel(taps=taps).process(x)
    np.testing.assert_allclose(y, np.convolve(x, taps)[:300], atol=1e-14)


def test_a_clear_channel_still_keeps_history_for_an_echo():
    channel = Channel(max_length=3)
    channel.process([1, 2, 3])
    channel.set(taps=[1, 0, 0, 10], fade=0)
    assert channel.process([4, 5]).tolist() == [14, 25]
