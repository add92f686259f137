"""What a sweep's figures show, and the theory drawn in them."""

import json
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.stats import norm, rice

from unsmear.analysis.eye_diagram import eye_lines
from unsmear.sweeps.loading import load_sweep
from unsmear.sweeps.plots import constellations, error_rates, learning_curves
from unsmear.sweeps.plots.all_figures import draw_sweep
from unsmear.sweeps.results import Result, Trace
from unsmear.sweeps.theory import Theory, floor_db, theory_of

LMS = {"type": "lms", "length": 31, "delay": 16, "reference": "tx"}


def link(folder, tx=None, path=None, hiss=None, eq=None, **section):
    nodes = [
        {"name": "tx", "type": "symbols", **(tx or {})},
        {"name": "path", "type": "channel", **(path or {})},
        {"name": "hiss", "type": "noise", **(hiss or {"snr_db": 20})},
        {"name": "eq", **(eq or LMS)},
        {"name": "score", "type": "score", "reference": "tx"},
    ]
    file = folder / "link.yaml"
    file.write_text(json.dumps({"version": 1, "nodes": nodes, "sweep": section}))
    return load_sweep(file, {}).sweep


def made_up(point, errors=50):
    figures = {"symbols": 1000, "mse_db": -10.0, "evm_percent": 31.6}
    trace = Trace(np.exp(2j * np.arange(40)), 1)
    curve = np.array([10, 100, 1000]), np.array([0.0, -5, -10])
    batches = np.array([[1000, errors, 2000, errors]])
    return Result(point, None, "errors", figures, batches, *curve, trace, trace)


@pytest.fixture
def figures(monkeypatch):
    """The figures by name, kept in place of being rendered."""
    kept = {}

    @contextmanager
    def keep(stem, width, height):
        kept[stem.name] = Figure((width, height))
        yield kept[stem.name]

    for module in (error_rates, learning_curves, constellations):
        monkeypatch.setattr(module, "published", keep)
    return kept


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize(
    ("settings", "ebn0_db"),
    [
        ({"tx": {"modulation": "bpsk"}}, 16.99),
        ({"tx": {"modulation": "bpsk", "complex": True}}, 20),
        ({"tx": {"modulation": "16qam"}}, 13.98),
        ({"tx": {"samples_per_symbol": 4}}, 23.01),
        ({"tx": {"modulation": "pam4"}, "hiss": {"ebn0_db": 7}}, 7),
        ({"path": {"taps": [2]}, "hiss": {"rms": 0.1}}, 23.01),
        ({"path": {"taps": [2]}, "hiss": {"ebn0_db": 7, "signal_power": 1}}, 13.02),
    ],
)
def test_every_way_to_give_the_noise_becomes_ebn0(tmp_path, settings, ebn0_db):
    theory = theory_of(link(tmp_path, **settings).points[0])
    assert (theory.ebn0_db, theory.channel) == (pytest.approx(ebn0_db, abs=0.01), "noise only")


def test_fading_theory_is_only_for_one_fading_path(tmp_path):
    fading = {"fading": "rayleigh", "doppler": 100}
    assert theory_of(link(tmp_path, path=fading).points[0]).k_factor == 0
    assert theory_of(link(tmp_path, path={**fading, "taps": [1, 1]}).points[0]).k_factor is None
    assert theory_of(link(tmp_path, hiss={"snr_db": 9, "kind": "pink"}).points[0]) is None


def test_fading_theory_agrees_with_the_closed_form_and_with_quadrature():
    ratio = np.logspace(0, 5, 6)
    found = Theory("qpsk", 0, 0).rate("ber", 10 * np.log10(ratio))
    assert found == pytest.approx((1 - np.sqrt(ratio / (1 + ratio))) / 2, rel=1e-4)
    envelope = rice(np.sqrt(2 * 4), scale=np.sqrt(1 / (2 * 5)))
    wanted = quad(lambda r: envelope.pdf(r) * norm.sf(r * np.sqrt(20)), 0, 5)[0]
    assert Theory("bpsk", 0, 4).rate("ber", 10) == pytest.approx(wanted, rel=1e-4)
    assert Theory("bpsk", 0, 1e9).rate("ber", 0) == pytest.approx(norm.sf(2**0.5), rel=1e-4)


@pytest.mark.parametrize("path", [{"preset": "proakis_b"}, {"taps": [4.07, 8.15, 4.07]}])
def test_the_floor_follows_from_the_pipeline(tmp_path, path):
    assert floor_db(link(tmp_path, path=path).points[0]) == pytest.approx(-7.47, abs=0.01)


@pytest.mark.parametrize(
    "settings",
    [
        {"path": {"fading": "rayleigh"}},
        {"path": {"clip": 0.5}},
        {"path": {"a": [1, 0.5]}},
        {"tx": {"samples_per_symbol": 2}},
        {"hiss": {"snr_db": 9, "kind": "impulsive"}},
        {"eq": {"type": "gain"}},
    ],
)
def test_no_floor_where_it_does_not_apply(tmp_path, settings):
    assert floor_db(link(tmp_path, **settings).points[0]) is None


def test_seeds_are_averaged_as_powers_for_as_long_as_each_ran():
    short = Result(None, curve_position=np.array([10, 100]), curve_db=np.array([0.0, -10]))
    long = Result(None, curve_position=np.array([10, 100, 900]), curve_db=np.full(3, -20.0))
    position, level = learning_curves.mean_curve([short, long])
    assert position.tolist() == [10, 100, 900]
    assert 10 ** (level / 10) == pytest.approx([0.505, 0.055, 0.01])


@pytest.mark.parametrize("spacing", [1, 2, 2.5])
def test_an_eye_follows_the_signal_between_samples(spacing):
    times, rows = eye_lines(np.cos(0.7 * np.arange(300) / spacing), spacing, 200)
    cosine, before, after = (rows[:, list(times).index(time)] for time in (0, -0.5, 0.5))
    assert len(rows) > 100 and np.ptp(cosine) > 1.9
    assert before + after == pytest.approx(2 * np.cos(0.35) * cosine, abs=0.005)


def test_rates_go_against_snr_with_theory_and_bounds(tmp_path, figures):
    sweep = link(tmp_path, grid={"hiss.snr_db": [12, 0, 6], "eq.step": [0.1]})
    results = [
        made_up(point, errors) for point, errors in zip(sweep.points, (0, 300, 40), strict=True)
    ]
    draw_sweep(sweep, results, tmp_path)
    (axes,) = figures["ber"].axes
    measured, *_, bound, theory = axes.lines
    assert axes.get_xlabel() == "SNR (dB)"
    np.testing.assert_allclose(measured.get_data(), [[0, 6, 12], [0.15, 0.02, np.nan]])
    np.testing.assert_allclose(bound.get_data(), [[12], [1 - 0.025 ** (1 / 2000)]])
    snr_db, ber = theory.get_data()
    assert ber == pytest.approx(norm.sf(10 ** (snr_db / 20)))
    assert legend_of(figures["ber"])[1:] == ["QPSK theory, noise only", "no errors: upper bound"]
    assert "interpolated" in figures["eyes"].get_supxlabel()


def test_many_curves_go_on_to_more_figures_and_failed_points_are_left_out(tmp_path, figures):
    sweep = link(tmp_path, grid={"eq.length": list(range(20, 34)), "eq.step": [0.001, 0.01, 0.1]})
    results = [replace(made_up(point), before=None, after=None) for point in sweep.points]
    results[:3] = [Result(point, "it broke") for point in sweep.points[:3]]
    draw_sweep(sweep, results, tmp_path)
    assert legend_of(figures["ber"]) == [f"eq.length = {length}" for length in range(21, 33)]
    assert legend_of(figures["ber-2"]) == ["eq.length = 33"]
    assert figures["ber"].axes[0].get_xscale() == "log"
    assert draw_sweep(sweep, results[:3], tmp_path) == []


def test_labels_stay_text(tmp_path, figures):
    labels = ["_first", r"$\broken$"]
    sweep = link(tmp_path, alternatives={"eq": {label: {} for label in labels}})
    draw_sweep(sweep, list(map(made_up, sweep.points)), tmp_path)
    assert legend_of(figures["learning"])[:2] == labels
    assert [tick.get_text() for tick in figures["ser"].axes[0].get_xticklabels()] == labels


def test_one_point_is_written_in_both_formats(tmp_path):
    sweep = link(tmp_path, alternatives={"eq": {r"$\broken$ 等": {}}})
    files = draw_sweep(sweep, [made_up(sweep.points[0])], tmp_path)
    assert {file.stem for file in files} == {
        "ber",
        "ser",
        "mse",
        "learning",
        "constellations",
        "eyes",
    }
    assert [file.read_bytes()[1:4] for file in files] == [b"PNG", b"PDF"] * 6
