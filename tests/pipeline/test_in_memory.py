"""Pipelines of node objects, and pipelines that are given arrays."""

import dataclasses

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from unsmear import InputError, Pipeline, design
from unsmear.nodes import (
    Channel,
    Decimate,
    Delay,
    FileSink,
    Fir,
    Fir2d,
    Gain,
    Lms,
    Mix,
    NullSink,
    Signal,
    custom,
)  # fmt: skip

H = [1, 0.6667, 0.3333]
X = np.random.default_rng(1).standard_normal(3000)


def negating_class():
    class Negating(custom.Engine):
        def run(self, x):
            return -x

    class Negate(custom.Node):
        settings_class, engine_class = custom.Settings, Negating

    return Negate


@given(cuts=st.lists(st.integers(0, len(X)), max_size=6))
def test_it_is_the_filters_in_series_however_the_input_is_cut(cuts):
    inverse = design.inverse(H, 16)
    pipeline = Pipeline(nodes=[Channel(taps=H), Fir(taps=inverse), Fir(taps=[0, 2])], rate=48000)
    y = np.concatenate([pipeline.process(block) for block in np.split(X, sorted(cuts))])
    expected = signal.lfilter(np.convolve(np.convolve(H, inverse.taps), [0, 2]), 1, X)
    np.testing.assert_allclose(y, expected, atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "int16"])
def test_the_first_block_gives_the_channels_and_the_type(dtype):
    x = (100 * X.reshape(-1, 2)).astype(dtype)[::2]
    x.flags.writeable = False
    pipeline = Pipeline(nodes=[{"type": "mix", "matrix": [[1, -1]]}, Gain(gain=2)])
    y = pipeline.process(x)
    assert y.dtype == ("float64" if dtype == "int16" else dtype)
    np.testing.assert_allclose(y, 2 * (x[:, :1] - x[:, 1:]), atol=1e-3)
    with pytest.raises(InputError, match=r"1 channel.* after 2; call reset"):
        pipeline.process(X)


def test_the_input_can_be_a_reference_and_a_schedule_is_kept():
    nodes = [Channel(taps=H), Lms(length=32, step=0.5, reference="input"), Gain()]
    schedule = [{"at": 2900, "fade": 0, "changes": {"gain": {"gain": 3}}}]
    y = Pipeline(nodes=nodes, schedule=schedule).process(X)
    np.testing.assert_allclose(y[2800:], X[2800:] * np.repeat([1, 3], 100), atol=1e-3)


def test_a_time_is_read_at_the_rate_where_the_node_stands():
    pipeline = Pipeline(nodes=[Decimate(factor=2, taps=[1]), Delay(delay="10 ms")], rate=8000)
    np.testing.assert_allclose(pipeline.process(X)[40:], X[::2][:-40], atol=1e-12)


def test_an_object_gives_its_learnt_taps_and_is_left_alone():
    eq = Lms(length=3, step=1.0)
    eq.process(X, reference=signal.lfilter(H, 1, X))
    eq.set(frozen=True)
    before = eq.save_state()
    y = Pipeline(nodes=[eq]).process(X)
    np.testing.assert_allclose(y, signal.lfilter(H, 1, X), atol=1e-9)
    np.testing.assert_equal(eq.save_state(), before)


def test_a_sink_is_finished_by_the_with_block(tmp_path):
    with Pipeline(nodes=[Gain(gain=0.125), FileSink(path=tmp_path / "y.wav")], rate=8000) as each:
        y = each.process(X.astype("float32"))
    np.testing.assert_array_equal(soundfile.read(tmp_path / "y.wav", dtype="float32")[0], y)


@pytest.mark.parametrize("placement", ["inline", "process"])
def test_objects_run_after_a_source(tmp_path, placement):
    source = Signal(kind="sine", frequency=100, duration="0.5 s")
    nodes = [source, Fir(taps=H), FileSink(path=tmp_path / "y.wav")]
    assert Pipeline(nodes=nodes, rate=8000, placement=placement).run()["position"] == 4000
    expected = signal.lfilter(H, 1, Signal(kind="sine", frequency=100, rate=8000).read(4000))
    np.testing.assert_allclose(soundfile.read(tmp_path / "y.wav")[0], expected, atol=1e-6)


def test_a_class_of_your_own_needs_no_module_unless_a_stage_must_import_it():
    for negate in (negating_class(), negating_class()):
        np.testing.assert_array_equal(Pipeline(nodes=[negate(), Mix()]).process(X), -X)
    nodes = [Signal(duration=10), negate(), NullSink()]
    assert Pipeline(nodes=nodes, rate=8000, placement="inline").run()["position"] == 10
    with pytest.raises(InputError, match=r"Negate: .* move the class to a module"):
        Pipeline(nodes=nodes, rate=8000)


def test_a_node_of_your_own_saves_its_state_alone():
    node, other = negating_class()(), negating_class()()
    node.process(X)
    other.load_state(node.save_state())
    with pytest.raises(InputError, match="not the state of a fir"):
        Fir(taps=H).load_state(node.save_state())


def test_mistakes_are_refused_before_any_sample():
    with pytest.raises(InputError, match="did you mean 'length'"):
        Pipeline(nodes=[{"type": "lms", "lenght": 3, "reference": "input"}])
    with pytest.raises(InputError, match="realtime: needs a source"):
        Pipeline(nodes=[Gain()], realtime=True)
    with pytest.raises(InputError, match="nothing to read"):
        Pipeline(nodes=[Gain()]).run()
    with pytest.raises(InputError, match="a source of its own"):
        Pipeline(nodes=[Signal(), NullSink()], rate=8000).process(X)


def test_a_design_stands_for_its_taps():
    plane = design.lowpass2d(5, 0.3, 0.6)
    np.testing.assert_array_equal(Fir2d(taps=plane).get()["taps"], plane.taps)
    with pytest.raises(InputError, match=r"has b and a; pass \*\*design.settings"):
        Fir(taps=design.iir_inverse(H))


def test_a_stream_still_takes_its_released_tags():
    stream = custom.Stream(8000, 1, True, False, 1, "qpsk", symbol_rate=2000)
    changed = dataclasses.replace(stream, rolloff=0.25)
    assert (changed.modulation, changed.symbol_rate, changed.rolloff) == ("qpsk", 2000, 0.25)
    assert (stream.rolloff, stream.training) == (None, 0)
