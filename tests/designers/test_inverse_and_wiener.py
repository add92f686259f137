import numpy as np
import pytest
import soundfile
from matplotlib.figure import Figure

from unsmear.designers.request import read_request
from unsmear.errors import InputError
from unsmear.nodes.core.values import Context


def designer(method, **values):
    return read_request(method, values, Context())


def legends(made, design):
    figure = Figure()
    made.draw(design, figure)
    return {line.get_label() for axes in figure.axes for line in axes.lines}


def test_inverse_reads_times_fractions_and_files(tmp_path):
    (tmp_path / "curve.txt").write_text("# Hz dB\n20 4\n3000 -2\n")
    np.save(tmp_path / "seat.npy", [1, 0.4])
    made = designer(
        "inverse", channel=[1, 0.5], rate=8000, delay="2 ms", smoothing="1/4", band=[200, 3000],
        target_curve=str(tmp_path / "curve.txt"), positions=str(tmp_path / "seat.npy"),
    )  # fmt: skip
    assert (made.smoothing, made.target_curve) == (0.25, [[20, 4], [3000, -2]])
    design = made.make()
    assert (design.delay, len(design.taps)) == (16, 256)
    assert {"channel", "filter", "combined", "target"} <= legends(made, design)


def test_inverse_warns_of_a_large_boost_but_not_of_a_quiet_measurement():
    loud, quiet = (
        designer("inverse", channel=[1, 1], length=200),
        designer("inverse", channel=[1e-4]),
    )
    assert "max_boost_db" in loud.remarks(loud.make())[0]
    assert quiet.remarks(quiet.make()) == []
    assert "combined" in legends(loud, loud.make())


@pytest.mark.parametrize("bad", [{"delay": "soon"}, {"smoothing": "1/0"}, {"target_curve": [1]}])
def test_inverse_names_the_bad_setting(bad):
    with pytest.raises(InputError, match=f"^{next(iter(bad))}: "):
        designer("inverse", channel=[1, 0.5], **bad)


def test_wiener_takes_files_and_arrays_but_not_two_rates(tmp_path):
    x = np.random.default_rng(0).uniform(-1, 1, (800, 2)).astype(np.float32)
    for rate in (8000, 16000):
        soundfile.write(tmp_path / f"{rate}.wav", x, rate, "FLOAT")
    source = str(tmp_path / "8000.wav")
    made = designer("wiener", observed=source, desired=np.pad(x / 2, ((300, 0), (0, 0))), length=1)
    design = made.make()
    assert (made.rate, design.delay) == (8000, -300)
    assert design.taps == pytest.approx(np.full((1, 2), 0.5))
    assert "300 samples of latency" in made.remarks(design)[0]
    assert {"desired", "filtered", "error"} <= legends(made, design)
    with pytest.raises(InputError, match="16,000 Hz"):
        designer("wiener", observed=source, desired=str(tmp_path / "16000.wav"))


def test_wiener_states_its_size_limit():
    with pytest.raises(InputError, match="limit of 8,388,608"):
        designer("wiener", observed=np.broadcast_to(1.0, 2**23 + 1), desired=[1])
