"""The `fir2d` node against scipy.signal.convolve2d."""

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import convolve2d

from unsmear import InputError
from unsmear.nodes import Fir2d


def noise(*shape, dtype=float, seed=0):
    x = np.random.default_rng([seed, *shape]).normal(size=(*shape, 2)) @ [1, 1j]
    return (x if np.dtype(dtype).kind == "c" else x.real).astype(dtype)


def expected(x, taps):
    middle = (taps.shape[1] - 1) // 2
    return convolve2d(x, taps)[: len(x), middle : middle + x.shape[1]]


def assert_close(y, wanted):
    rounding = 1e-12 if y.dtype.char in "dD" else 1e-5
    np.testing.assert_allclose(y, wanted, rtol=0, atol=rounding * np.abs(wanted).max())


KERNELS = {
    "direct": noise(2, 3),
    "separable": noise(6, 2) @ noise(2, 5),
    "spectral": noise(21, 20),
}


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize("method", KERNELS)
def test_each_method_equals_scipy_wherever_the_blocks_are_cut(method, dtype):
    x, taps = noise(40, 601, dtype=dtype), KERNELS[method]
    node = Fir2d(taps=taps)
    y = np.concatenate([node.process(part) for part in np.split(x, [1, 2, 2, 17])])
    assert node._running.engine._parts[0].method == method
    assert y.dtype == dtype
    assert_close(y, expected(x, taps))
    np.testing.assert_array_equal(y, Fir2d(taps=taps).process(x))


SIZES = st.integers(1, 24)


@given(SIZES, SIZES, SIZES, st.integers(1, 140), *[st.sampled_from([float, complex])] * 2)
def test_any_sizes_equal_scipy(height, columns, rows, width, of_taps, of_x):
    x, taps = noise(rows, width, dtype=of_x), noise(height, columns, dtype=of_taps, seed=1)
    assert_close(Fir2d(taps=taps).process(x), expected(x, taps))


@pytest.mark.parametrize("shape", [(5, 5), (4, 4), (2, 6)])
def test_a_kernel_wider_than_the_data_is_centred_as_mode_same(shape):
    x, taps, skip = noise(2, 2), noise(*shape), (shape[0] - 1) // 2
    y = Fir2d(taps=taps).process(np.pad(x, ((0, skip), (0, 0))))
    assert_close(y[skip:], convolve2d(x, taps, "same"))


def test_a_kernel_of_zeros_gives_silence():
    assert not Fir2d(taps=np.zeros((3, 3))).process(noise(5, 5)).any()


@pytest.mark.parametrize("old", KERNELS)
@pytest.mark.parametrize("new", KERNELS)
def test_a_new_kernel_sees_the_real_rows(old, new):
    x, node = noise(50, 200), Fir2d(taps=KERNELS[old], max_length=21)
    node.process(x[:33])
    node.set(taps=KERNELS[new], fade=0)
    assert_close(node.process(x[33:]), expected(x, KERNELS[new])[33:])


@pytest.mark.parametrize("method", KERNELS)
def test_planes_do_not_mix(method):
    x, taps = noise(30, 150, 3), KERNELS[method]
    y = Fir2d(taps=taps, planes=3).process(x.reshape(30, -1)).reshape(x.shape)
    assert_close(y, np.dstack([expected(x[..., plane], taps) for plane in range(3)]))


@pytest.mark.parametrize("shape", [(1, 4), (4, 1), (3, 4)])
def test_a_file_keeps_its_shape_and_is_not_converted(tmp_path, shape):
    taps = noise(*shape)
    np.save(tmp_path / "k.npy", taps)
    np.savetxt(tmp_path / "k.txt", taps)
    soundfile.write(tmp_path / "k.wav", taps, 8000, "DOUBLE")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(Fir2d(taps=path, rate=48000).get()["taps"], taps)


def test_the_delay_of_a_symmetric_kernel_is_its_middle():
    assert Fir2d(taps=np.ones((4, 3))).delay == 1.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"taps": np.ones((1025, 2))}, "taps: .* limit of 1,024"),
        ({"taps": [[1, 2], [3]]}, "taps: .* different lengths"),
        ({"taps": [[1]], "planes": 3}, "planes: 3 does not divide 4"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Fir2d(**settings).process(noise(2, 4))
