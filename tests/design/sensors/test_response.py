import json

import numpy as np
import pytest
from scipy import linalg, signal

from running import command
from unsmear import design

CHANNEL = 0.02 * np.array([1, 0.6, 0.2])


def measured(hertz, channel=CHANNEL):
    return signal.freqz(channel, worN=hertz, fs=1000)[1]


def test_it_is_the_dense_regularised_solution_at_the_best_delay():
    channel, hertz = CHANNEL[::-1], np.linspace(0, 500, 1001)
    got = design.response(hertz, measured(hertz, channel), 12, 1000, regularize=1e-6)
    matrix = linalg.convolution_matrix(channel, 12)
    each = np.linalg.solve(matrix.T @ matrix + 1e-6 * np.eye(12), matrix.T)
    costs = 1 - np.diag(matrix @ each)
    assert costs[got.delay] < 1.003 * costs.min()
    np.testing.assert_allclose(got.taps, each[:, got.delay], atol=1e-3)


def test_a_partial_log_grid_whose_phase_wraps_between_rows():
    channel, hertz = np.pad(CHANNEL, (40, 0)), np.geomspace(5, 300, 40)
    got = design.response(hertz, measured(hertz, channel), 64, 1000)
    between = np.linspace(5, 300, 500)
    combined = measured(between, np.convolve(channel, got.taps))
    np.testing.assert_allclose(
        combined, np.exp(-2j * np.pi * between * got.delay / 1000), atol=0.01
    )


def test_band_and_boost_limit():
    hertz = np.linspace(0, 500, 501)
    table = -measured(hertz, np.array([0.01, 0.0095]))
    limited = design.response(hertz, table, 128, 1000, max_boost_db=6)
    assert 5.5 < limited.figures()["peak_gain_db"] + limited.level_db <= 6
    banded = design.response(hertz, table, 128, 1000, band=(0, 200))
    assert banded.error < 1e-4
    outside = 20 * np.log10(abs(measured(hertz[350:], banded.taps)))
    np.testing.assert_allclose(outside, -banded.level_db, atol=0.1)


def save(folder, header, separator=" ", decimal=".", encoding="utf-8", columns=3):
    hertz = np.linspace(0, 500, 101)
    h = measured(hertz)
    rows = np.column_stack([hertz / 1000, 20 * np.log10(abs(h)), np.angle(h, deg=True)])
    lines = [separator.join(f"{v:.6f}".replace(".", decimal) for v in r[:columns]) for r in rows]
    (folder / "t.csv").write_bytes("\r\n".join([header, *lines]).encode(encoding))


def run(folder, *flags):
    return command("design", "response", "t.csv", "--rate", 1000, "--delay", 0, *flags, cwd=folder)


@pytest.mark.parametrize(
    "form",
    [
        ("freq_kHz,gain_dB,phase_deg", ","),
        ("Sensor 7\n\nFrequenz [kHz];Betrag [dB];Phase [°]", ";", ",", "cp1252"),
        ("Frequency\tMagnitude\tPhase\nkHz\tdB\tdeg", "\t", ",", "utf-16"),
        ("* Freq(kHz) SPL(dB) Phase(degrees)", " ", ","),
        ("# f in kHz | level in dB", " ", ".", "utf-8-sig", 2),
    ],
)
def test_every_form_gives_the_exact_inverse(tmp_path, form):
    save(tmp_path, *form)
    done = run(tmp_path)
    assert done.returncode == 0, done.stderr
    assert ("minimum phase is assumed" in done.stdout) == (len(form) == 5)
    taps = json.loads((tmp_path / "response.json").read_text())["settings"]["taps"]
    np.testing.assert_allclose(taps, signal.lfilter([1], CHANNEL, np.eye(256)[0]), atol=0.02)


@pytest.mark.parametrize(
    ("header", "flags", "message"),
    [
        ("", [], "--magnitude-unit"),
        ("", ["--magnitude-unit", "db"], "--phase-unit"),
        ("f (kHz),a (dB),b (dB)", [], "--columns"),
        ("f (kHz),dB,deg\n0.6,,3", [], "line 2"),
        ("f (kHz),dB,deg\n0.5,1,3", [], "twice"),
    ],
)
def test_what_is_unclear_is_asked_for(tmp_path, header, flags, message):
    save(tmp_path, header, ",")
    done = run(tmp_path, *flags)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr


def test_wiener_reads_two_columns_of_one_log(tmp_path):
    x = np.random.default_rng(0).normal(size=200)
    rows = np.column_stack([4 * np.arange(200), x, signal.lfilter([2, 1], 1, x)])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="time,a,b", comments="")
    flags = ["--observed-columns", "a", "--desired-columns", 3, "--time-unit", "ms"]
    flags += ["--length", 2, "--delay", 0]
    done = command("design", "wiener", "log.csv", "log.csv", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    stored = json.loads((tmp_path / "wiener.json").read_text())
    assert stored["rate"] == pytest.approx(250)
    np.testing.assert_allclose(stored["settings"]["taps"], [2, 1])
