import sys

import numpy as np
import pytest
from scipy import signal

from unsmear import InputError
from unsmear.nodes import Channel


def line(frequencies):
    """Skin-effect loss, and 1.23 ns of delay."""
    return np.exp(-(1 + 1j) * np.sqrt(frequencies / 4e9) - 2j * np.pi * frequencies * 1.23e-9)


def write(path, frequencies, columns):
    """In dB and degrees, against MHz."""
    rows = [frequencies / 1e6]
    for values in columns:
        values = values + 0 * frequencies
        rows += [20 * np.log10(np.abs(values)), np.angle(values, deg=True)]
    np.savetxt(path, np.transpose(rows), header="MHz S DB R 50")
    return path


def error_db(taps, rate, frequencies, expected):
    got = signal.freqz(taps, worN=frequencies, fs=rate)[1]
    return np.abs(20 * np.log10(np.abs(got / expected))).max()


@pytest.mark.parametrize("rate", [1e9, 7.3e9, 2e10])
def test_a_measured_line_keeps_its_s21(data, rate):
    path = data / "instrument" / "thru.s2p"
    table = np.loadtxt(path, comments=("!", "#"))
    table = table[table[:, 0] * 1e9 <= rate / 2]
    y = Channel(rate=rate, taps=path).process(np.eye(4096, 1))
    assert y.shape == (4096, 1) and np.isrealobj(y)
    assert error_db(y[:, 0], rate, table[:, 0] * 1e9, table[:, 3:5] @ [1, 1j]) < 0.1


def test_s21_is_not_s12_and_its_delay_is_kept(tmp_path):
    f = np.arange(1, 1001) * 1e7
    path = write(tmp_path / "LINE.S2P", f, [0.1, line(f), 0.01, 0.1])
    taps = Channel(rate=2e10, taps=path).taps
    assert error_db(taps, 2e10, f[3:], line(f[3:])) < 0.1
    assert taps.argmax() - 32 == pytest.approx(1.23e-9 * 2e10, abs=1.5)
    assert Channel(rate=2e10, taps={"path": path, "parameter": "s12"}).taps.sum() == pytest.approx(
        0.01
    )


def test_a_band_far_from_zero_needs_its_carrier(tmp_path):
    f = np.linspace(2e9, 3e9, 201)
    path = write(tmp_path / "filter.s2p", f, [0.1, line(f), 0.1, 0.1])
    with pytest.raises(InputError, match=r"far from 0 Hz.*carrier: 2\.5e\+09"):
        Channel(rate=1e8, taps=path)
    taps = Channel(rate=8e8, taps={"path": path, "carrier": 2.5e9}).taps
    assert error_db(taps, 8e8, f[40:160] - 2.5e9, line(f[40:160])) < 0.05


def test_a_pair_gives_its_differential_response(tmp_path):
    f = np.arange(1, 101) * 1e8
    matrix = np.full((4, 4), 1e-9)
    matrix[[1, 3], [0, 2]], matrix[[1, 3], [2, 0]] = 0.8, 0.1
    path = write(tmp_path / "pair.s4p", f, matrix.ravel())
    assert Channel(
        rate=2e10, taps={"path": path, "parameter": "SDD21"}
    ).taps.sum() == pytest.approx(0.7)


def test_damage_and_a_missing_library_are_named(tmp_path, monkeypatch):
    (path := tmp_path / "cut.s2p").write_text("# GHz S RI R 50\n1 2 3 4\n")
    with pytest.raises(InputError, match=r"cut\.s2p.*export it again"):
        Channel(taps=path)
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(InputError, match=r"unsmear\[touchstone\]"):
        Channel(taps=path)
