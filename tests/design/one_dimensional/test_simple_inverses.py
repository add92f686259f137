import json

import numpy as np
import pytest
import scipy.signal
import soundfile
from matplotlib.figure import Figure

from unsmear.design import compare, iir_inverse, inverse, series
from unsmear.design.one_dimensional.zeros import census
from unsmear.designers import designer_class
from unsmear.errors import InputError
from unsmear.nodes.core.values import Context, to_json

SMEAR = [1, 2 / 3, 1 / 3]


@pytest.mark.parametrize(
    ("channel", "two_sided", "taps", "delay", "error"),
    [
        ([1, -0.5], None, [1, 0.5], 0, 0.0625),
        ([-0.5, 1], False, [-2, -4], 0, 16),
        ([-0.5, 1], None, [0.5, 1], 2, 0.0625),
        ([0, 0, 1, -0.5, 0], True, [1, 0.5], 2, 0.0625),
        ([1, 1], None, [1, -1], 0, 1),
    ],
)
def test_two_terms(channel, two_sided, taps, delay, error):
    design = series(channel, 2, two_sided=two_sided)
    np.testing.assert_allclose(design.taps, taps, atol=1e-12)
    assert (design.delay, design.error) == (delay, pytest.approx(error))


@pytest.mark.parametrize("scale", [1e-12, 1j, 1e12])
def test_a_mixed_phase_series_is_the_product_of_its_halves(scale):
    design = series(scale * np.convolve([1, -0.5], [-0.5, 1]), 21)
    assert design.delay == 11
    expected = 0.5 ** np.abs(np.arange(-10, 11)) / 0.75
    np.testing.assert_allclose(design.taps * scale, expected, atol=1e-12)


def test_a_long_one_sided_series_equals_the_recursion():
    channel = np.r_[1, np.random.default_rng(0).normal(size=700) * 0.012]
    expected = scipy.signal.lfilter([1], channel, scipy.signal.unit_impulse(3000, 5))
    np.testing.assert_allclose(series(channel, 3000, 5).taps, expected, atol=1e-12)


def test_the_exact_inverse():
    design = iir_inverse(SMEAR)
    assert design.stable and design.settings().keys() == {"b", "a"}
    assert sorted(design.poles, key=np.imag) == pytest.approx(
        [-0.3333 - 0.4714j, -0.3333 + 0.4714j], abs=1e-4
    )
    start = [1, -0.6667, 0.1111, 0.1481, -0.1358, 0.0412, 0.0178, -0.0256, 0.0111, 0.0011]
    start += [-0.0045, 0.0026, -0.0002, -0.0007, 0.0005]
    np.testing.assert_allclose(design.response(15), start, atol=6e-5)


def test_an_unstable_inverse_cancels_on_paper_and_blows_up_on_noise():
    design = iir_inverse(SMEAR[::-1])
    assert not design.stable
    assert sorted(design.poles, key=np.imag) == pytest.approx(
        [-1 - 1.4142j, -1 + 1.4142j], abs=1e-4
    )
    np.testing.assert_allclose(design.a / design.b, SMEAR[::-1])
    noise = 2e-7 * np.random.default_rng(0).normal(size=100)
    assert np.abs(scipy.signal.lfilter(design.b, design.a, noise)).max() > 1e6


@pytest.mark.parametrize(
    ("channel", "counts"),
    [
        ([3], (0, 0, 0)),
        ([0, 2, 1, 0], (1, 0, 0)),
        ([1, 1], (0, 1, 0)),
        ([1, 4, 6, 4, 1], (0, 4, 0)),
        (np.ones(300), (0, 299, 0)),
        (np.poly([1, 1.05, 0.9999]), (1, 1, 1)),
    ],
)
def test_poles_are_placed_against_the_circle(channel, counts):
    design = iir_inverse(channel)
    assert design.census == counts
    assert design.stable == (counts[1:] == (0, 0))


def test_a_low_pass_has_a_zero_on_the_circle_at_each_null():
    taps = scipy.signal.firwin(101, 0.3)  # its end taps are 1e-19
    amplitude = np.fft.rfft(np.roll(np.pad(taps, (0, 8091)), -50)).real
    nulls = 2 * np.count_nonzero(np.diff(amplitude > 0))
    assert iir_inverse(taps).census == (50 - nulls // 2, nulls, 50 - nulls // 2)


@pytest.mark.parametrize("unit", [1, 1j])
def test_long_channels_are_counted_without_roots(unit):
    echo = np.r_[1, np.zeros(1999), 0.5 * unit]
    assert census(echo) == (2000, 0, 0)
    assert census(echo[::-1]) == (0, 0, 2000)
    assert census(np.convolve(echo, np.poly([2, -3, 1]))) == (2000, 1, 2)


def test_the_comparison_holds_each_method():
    comparison = compare([-0.5, 1], 2)
    rows = comparison.figures()["rows"]
    assert not comparison.minimum_phase and compare(SMEAR, 4).minimum_phase
    errors = [row["error"] for row in rows[:5]]
    assert errors == pytest.approx([1 / 21, 4 / 21, 16 / 21, 16, 0.0625])
    assert rows[5]["note"] == "unstable" and rows[5]["error"] is None
    np.testing.assert_allclose(comparison.error_by_delay, np.r_[16, 4, 1] / 21)


def test_comparing_a_room(data):
    channel = soundfile.read(next(data.rglob("living_room.wav")), always_2d=True)[0][:, 0]
    comparison = compare(channel, 2048)
    assert not comparison.minimum_phase
    assert comparison.error == pytest.approx(inverse(channel, 2048).error)
    rows = comparison.figures()["rows"]
    assert [row["note"] for row in rows[3:]] == ["overflows", "", "unstable"]
    assert comparison.error < rows[4]["error"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: series([-0.5, 1], 2000, two_sided=False), "overflows after 265 terms"),
        (lambda: series([0, 1, 0.5], 4, 0), "delay: .* 1 to 4"),
        (lambda: series([1], 4, two_sided="no"), "two_sided"),
        (lambda: iir_inverse(np.ones(1025)), "limit of 1,024"),
        (lambda: iir_inverse([1e-300, 1]), "entry 0 is too small"),
        (lambda: compare([0], 4), "all zeros"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.parametrize(
    ("method", "more", "words"),
    [
        ("series", {"length": 8, "two_sided": False}, "no better than silence"),
        ("iir-inverse", {}, "pole at 2.0000"),
        ("compare", {"length": 8}, "not minimum phase"),
    ],
)
def test_recipes(method, more, words):
    values = {"channel": [[1, -0.5], [0.5, 1]], "column": 2, **more}
    designer = designer_class(method).from_values(values, Context())
    design, figure = designer.make(), Figure()
    assert words in designer.remarks(design)[-1]
    assert json.loads(json.dumps(to_json(design.figures()), allow_nan=False))["delay"] >= 0
    designer.draw(design, figure)
    assert all(axes.lines for axes in figure.axes)
    with pytest.raises(InputError, match="column: 3 is out of range"):
        designer_class(method).from_values({**values, "column": 3}, Context()).make()
