import json

import numpy as np
import pytest

from running import command
from unsmear import InputError, Pipeline
from unsmear.formats.signals.file_types import open_signal
from unsmear.formats.signals.reader import Hints


def opened(path, **hints):
    with open_signal(path, Hints(**hints)) as reader:
        return reader, reader.read(0, reader.length, np.dtype(float))


def saved(folder, lines, name="log.csv"):
    (folder / name).write_text("\n".join(lines) + "\n")
    return folder / name


@pytest.mark.parametrize(
    ("name", "rate", "first", "names"),
    [
        ("rigol_DS1054Z.csv", 2e9, [3.28, 0.96, -0.16, 0], "CH1 (Volt)"),
        ("rigol_DS1102E.csv", 5e7, [4.4], "CH1 (Volt)"),
        ("rigol_DS1102D.csv", 1e5, [8.08, 8.4], "CH 1 (V)"),
        ("keysight.csv", 1e9, [-402.01005e-6, -201.00502e-6], "1 (Volt)"),
        (
            "labview_decimal_comma.lvm",
            25600,
            [0.914018, 1.204792],
            "Excitation (Trigger) (Newtons)",
        ),
        ("labview_empty_columns.lvm", 1000, [-0.011923, 7.254639, -0.011923], "Dev0/Ai0"),
    ],
)
def test_real_instruments_files_open_with_no_flags(data, name, rate, first, names):
    reader, x = opened(data / "instrument" / name)
    assert reader.rate == pytest.approx(rate, rel=1e-3 if "1102D" in name else 1e-9)
    assert (x[0].tolist(), reader.carried["names"][0]) == (first, names)


ROWS = [(f"{(n - 20) * 2e-6:.9f}", n % 7 - 3.5, n % 3 + 0.25) for n in range(60)]
SIDE = ["Record Length,60", "Sample Interval,2e-6", "Trigger Point,20", ",", "Source,CH1"]
SIDE += ["Vertical Units,V", "Vertical Scale,1.0", "Model Number,TDS2012", *[","] * 60]
DEVICE = {"00:07": {"column": ["nSeq", "A1", "A2"], "sampling rate": 500000, "position": 0}}
LVM = ["Channels\t2", "Y_Unit_Label\tV\tA", "X0\t0\t0", "Delta_X\t2E-6\t2E-6"]
LVM += ["***End_of_Header***", "X_Value\tu\ti\tComment"]
LAYOUTS = {
    "keys beside the rows": (
        [f"{side},,  {t},  {a}," for side, (t, a, _) in zip(SIDE, ROWS, strict=False)],
        ["CH1 (V)"],
    ),
    "keys and names beside the rows": (
        ["Record Length,60,,Source,CH1", "Sample Interval,CH1:0.000002,,Second,Volt"]
        + [f"{side},,{t},{a}" for side, (t, a, _) in zip(SIDE[5:], ROWS, strict=False)],
        ["CH1 (V)"],
    ),
    "keys above the rows": (
        ["Model,MSO2024", "Firmware Version,1.52", "", "Horizontal Units,S,", "Label,,"]
        + ["Sample Interval,2e-06,", "Record Length,60,", "Vertical Units,V,A", "TIME,CH1,CH2"]
        + [f"{t},{a},{b}" for t, a, b in ROWS],
        ["CH1 (V)", "CH2 (A)"],
    ),
    "keys, sources and units": (
        ["Record Length,Analog:60", "Sample Interval,CH1:2.0E-06 CH2:2.0E-06"]
        + [
            "Vertical Units,CH1:V CH2:V",
            "Model Number,SDS1104X-E",
            "Source,CH1,CH2",
            "Second,Value,Value",
        ]
        + [f"{t},{a},{b}" for t, a, b in ROWS],
        ["CH1 (V)", "CH2 (V)"],
    ),
    "keys and only units": (
        ["Record Length,Analog:60", "Sample Rate,5e5", "Horizontal Scale, 0.00001", "Second,Volt"]
        + [f"{t},{a}" for t, a, _ in ROWS],
        ["Volt"],
    ),
    "keys and no names": (
        ["Revision:,0", "Points:,60", "XInc:,2e-6", "XUnits:,Second", "YUnits:,Volt", "Data:,"]
        + [f"{t},{a}" for t, a, _ in ROWS],
        ["channel 1 (Volt)"],
    ),
    "keys among the names": (
        ["CH1V,CH2V,t0 =-4e-05, tInc = 2e-06,", *(f"{a},{b},," for _, a, b in ROWS)],
        ["CH1V", "CH2V"],
    ),
    "a line of JSON": (
        ["# OpenSignals Text File Format", f"# {json.dumps(DEVICE)}", "# EndOfHeader"]
        + [f"{n % 16}\t{a}\t{b}\t" for n, (_, a, b) in enumerate(ROWS)],
        ["A1", "A2"],
    ),
    "segments and comments": (
        ["LabVIEW Measurement\t", "Separator\tTab", "***End_of_Header***", "", *LVM]
        + [f"\t{a}\t{b}" + "\tnote" * (n == 0) for n, (_, a, b) in enumerate(ROWS[:30])]
        + ["", *LVM, *(f"\t{a}\t{b}" for _, a, b in ROWS[30:])],
        ["u (V)", "i (A)"],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_kind_of_header_gives_rate_names_and_units(tmp_path, layout):
    lines, names = LAYOUTS[layout]
    reader, x = opened(saved(tmp_path, lines, "capture.any"))
    assert (reader.rate, reader.carried["names"]) == (500000, names)
    assert x.tolist() == [list(row[1 : 1 + len(names)]) for row in ROWS]


@pytest.mark.parametrize("batch", [3, 10, 25])
@pytest.mark.parametrize("count", [100, 20000])
def test_stamps_in_batches_give_the_true_rate(tmp_path, batch, count):
    stamps = [n // batch * batch * 10 + n % batch * 8 for n in range(count)]
    reader, _ = opened(saved(tmp_path, ["time (ms),v", *(f"{t},1" for t in stamps)]))
    assert reader.rate == 100


def test_a_pause_or_lost_rows_do_not_bend_the_rate(tmp_path):
    rows = np.delete(np.arange(3000), np.random.default_rng(1).choice(3000, 60))
    reader, _ = opened(saved(tmp_path, ["time (ms),v", *(f"{10 * n},1" for n in rows)]))
    assert reader.rate == 100 and "gap" in reader.notices[0]


def test_the_headers_rate_is_preferred(tmp_path):
    reader, _ = opened(saved(tmp_path, ["# fs = 5 Hz", "time (s),v", "0,1", "0.25,1", "0.5,1"]))
    assert reader.rate == 5 and "gives 4 Hz, not 5" in reader.notices[0]


def test_an_overload_is_a_missing_value(tmp_path):
    reader, x = opened(saved(tmp_path, ["v", "1", "1", "9.9E+37", "-9.9E+37", "1"]))
    assert x.ravel().tolist() == [1] * 5 and "2 overload" in reader.notices[0]


@pytest.mark.parametrize("values", ["512,498", "512 498", "512\t498"])
def test_an_arduino_monitors_log_keeps_its_first_channel(tmp_path, values):
    reader, x = opened(saved(tmp_path, [f"12:01:02.{n}45 -> {values}" for n in range(9)]))
    assert (reader.rate, x.tolist()) == (10, [[512, 498]] * 9)


def test_skip_rows_passes_over_what_is_left(tmp_path):
    path = saved(tmp_path, ["7,8", "1,2,3,4", "time (s),v", "0,5", "0.5,6", "1,x"])
    with pytest.raises(InputError, match="line 6"):
        opened(path, skip_rows=2)
    reader, x = opened(saved(tmp_path, path.read_text().splitlines()[:-1]), skip_rows=2)
    assert (reader.rate, x.ravel().tolist()) == (2, [5, 6])


def applied(folder, values, *flags):
    saved(folder, ["time (s),p", *(f"{n},{value}" for n, value in enumerate(values))])
    done = command("apply", "log.csv", "out.csv", *flags, cwd=folder)
    assert done.returncode == 0, done.stderr
    return np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1)[:, 1], done.stderr


def test_a_moving_average_is_not_late(tmp_path):
    triangle = 100 - abs(np.arange(201) - 100)
    assert applied(tmp_path, triangle, "--taps", "0.2,0.2,0.2,0.2,0.2")[0].argmax() == 100
    assert "+0.50 of the delay is left" in applied(tmp_path, triangle, "--taps", "1,1,1,1")[1]


@pytest.mark.parametrize("delay", [-3, 0, 2, 9])
@pytest.mark.parametrize("edges", ["zero", "hold", "reflect"])
def test_edges_match_numpys_padding(tmp_path, edges, delay):
    x, taps = 1e5 + np.random.default_rng(2).normal(size=40), [0.1, 0.2, 0.4, 0.2, 0.3]
    mode = {"zero": "constant", "hold": "edge", "reflect": "reflect"}[edges]
    flags = ["--taps", ",".join(map(str, taps)), "--delay", delay, "--edges", edges]
    wanted = np.convolve(np.pad(x, 20, mode), taps)[20 + delay :][:40]
    np.testing.assert_allclose(applied(tmp_path, x, *flags)[0], wanted, rtol=1e-12)


def test_an_offset_makes_no_false_edges(tmp_path):
    (tmp_path / "slow.txt").write_text("b: 0.001\na: 1 -0.999\n")
    for taps in ("0.25,0.5,0.25", "slow.txt"):
        np.testing.assert_allclose(applied(tmp_path, [101325] * 100, "--taps", taps)[0], 101325)


def test_a_small_signal_on_a_large_offset_asks_for_double(tmp_path):
    path = saved(tmp_path, ["v", *(f"{1e7 + 0.01 * np.sin(n):.6f}" for n in range(200))])
    nodes = [{"type": "file_source", "path": path}, {"type": "null_sink"}]
    assert "`precision: double`" in Pipeline(rate=1, nodes=nodes).notices[0]
    assert not Pipeline(rate=1, nodes=nodes, precision="double").notices


def test_matlabs_sections_are_scaled_by_their_second_file(tmp_path):
    from scipy.signal import butter

    sos = butter(4, 0.15, output="sos")
    np.savetxt(tmp_path / "G.txt", [*sos[:, 0], 1])
    sos[:, :3] /= sos[:, :1].copy()
    np.savetxt(tmp_path / "SOS.txt", sos)
    assert "without its gains G" in applied(tmp_path, [1] * 9, "--taps", "SOS.txt")[1]
    y, said = applied(tmp_path, [1] * 9, "--taps", "{path: SOS.txt, gains: G.txt}")
    assert y == pytest.approx(1) and "gains G" not in said


def test_inspect_offers_a_room_as_a_filter_but_not_a_recording(data):
    def readings(name):
        return command("inspect", data / name).stdout.count(f"{name} as ")

    assert readings("ir_room/living_room.wav") == 2
    assert readings("echo_pair/farend_singletalk_mic.wav") == 1
