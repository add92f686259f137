"""Tables in and out, against numpy.loadtxt and files written out by hand."""

import json
from dataclasses import asdict

import numpy as np
import pytest

from running import command, write_pipeline
from unsmear.errors import InputError
from unsmear.formats.signals.file_types import open_signal
from unsmear.formats.signals.reader import Hints
from unsmear.formats.signals.writer import Layout
from unsmear.formats.tables import rows as table_rows
from unsmear.formats.tables.writer import TableWriter
from unsmear.nodes import FileSink, FileSource, Gain
from unsmear.nodes.core.stream import Stream

DOUBLE = np.dtype(float)
PLAIN = "Time (s),p (µPa),T (°C)\n0,0.5,21\n0.25,-1.5,22.5\n0.5,2,23\n0.75,0.125,21\n"
VALUES = [[0.5, 21], [-1.5, 22.5], [2, 23], [0.125, 21]]


@pytest.fixture
def table(tmp_path):
    def write(content):
        path = tmp_path / "in.CSV"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def read(path, **hints):
    with open_signal(path, Hints(**hints)) as reader:
        return reader, reader.read(0, reader.length, DOUBLE)


def rewritten(path, factor=1, **hints):
    """The time cells that a sink writes at `factor` times the file's rate."""
    reader, x = read(path, **hints)
    layout = Layout(reader.rate * factor, 1, False, "float64", carried=reader.carried)
    writer = TableWriter(out := path.with_name("out.tsv"), layout, DOUBLE)
    writer.write(np.zeros((int(len(x) * factor), 1)))
    writer.close()
    return [line.split("\t")[0] for line in out.read_text("utf-8").splitlines()[1:]]


@pytest.mark.parametrize(
    ("name", "hints", "rate", "first"),
    [
        ("sensor/accel_biosppy.txt", {}, 100, 0),
        ("sensor/ecg_biosppy.txt", {}, 1000, 0),
        ("sensor/imu_xio.csv", {}, pytest.approx(100, rel=1e-3), 1),
        ("sensor/ppg_ms_timer.csv", {"time_unit": "ms"}, pytest.approx(14999 / 128.21), 1),
        ("sensor_pair/hydrophone_measured_signal.dat", {}, 5e8, 1),
        ("sensor_pair/hydrophone_reference_signal.dat", {}, 5e8, 1),
        ("sensor_pair/hydrophone_calibration.dat", {"time": "none"}, None, 0),
    ],
)
def test_real_files(data, name, hints, rate, first):
    options = {"delimiter": ",", "skiprows": 1} if name.endswith("csv") else {}
    reader, x = read(data / name, **hints)
    assert reader.rate == rate
    np.testing.assert_array_equal(x, np.loadtxt(data / name, ndmin=2, **options)[:, first:])


FORMS = {
    "plain": PLAIN,
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "code page": PLAIN.encode("cp1252"),
    "semicolons": PLAIN.replace(",", ";").replace(".", ","),
    "quoted commas": "".join(
        '"' + line.replace(",", '"|"').replace(".", ",").replace("|", ",") + '"\n'
        for line in PLAIN.splitlines()
    ),
    "title": "Run 5, bench 2\n\n" + PLAIN,
    "units": "Time,p,T\ns,µPa,°C\n" + PLAIN.partition("\n")[2],
    "blank lines": PLAIN.replace("\n", "\r\n\r\n") + ",,\r\n",
    "upper case": PLAIN.replace("Time (s)", "TIME (S)"),
    "trailing commas": PLAIN.replace("\n", ",\n"),
    "spaces": PLAIN.replace(",", " "),
    "minus sign": PLAIN.replace("-", "\u2212"),
    "cut short": PLAIN + "1,0.",
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("piece", [4, 2**16])
def test_every_form_gives_the_same(table, monkeypatch, form, piece):
    monkeypatch.setattr(table_rows, "PIECE_CHARACTERS", piece)
    reader, x = read(table(FORMS[form]))
    assert (reader.rate, x.tolist()) == (4, VALUES)
    assert reader.carried["names"] == ["p (µPa)", "T (°C)"]


@pytest.mark.parametrize(
    ("stamps", "rate", "between"),
    [
        (["2024-02-29T23:59:59Z", "2024-03-01T00:00:00Z"], 1, "2024-02-29T23:59:59.5Z"),
        (
            ["2024-03-31 01:59:50+01:00", "2024-03-31 03:00:00+02:00"],
            0.1,
            "2024-03-31 01:59:55+01:00",
        ),
        (["01.02.2024 10:00", "01.02.2024 10:02"], 1 / 120, "01.02.2024 10:01"),
        (["3/14/2024 11:59:58 AM", "3/14/2024 12:00:00 PM"], 0.5, "03/14/2024 11:59:59 AM"),
        (["14-Mar-2024", "16-Mar-2024"], 1 / 172800, "15-Mar-2024"),
        (["23:59:59.990", "00:00:00.000"], 100, "23:59:59.995"),
        (["1700000000000000001", "1700000000000000003"], 5e8, "1700000000000000002"),
    ],
)
def test_times_keep_their_form(table, stamps, rate, between):
    path = table("timestamp,x\n" + "".join(f"{stamp},1.5\n" for stamp in stamps))
    assert read(path)[0].rate == pytest.approx(rate)
    assert rewritten(path) == stamps
    assert rewritten(path, 2)[1] == between


@pytest.mark.parametrize(
    ("text", "hints", "message"),
    [
        ("timer,x\n0,1\n8.5,2\n17,3\n", {}, "set `time_unit`"),
        ("0,1.5\n0.1,2.5\n0.2,1.5\n", {}, "`time: 1`"),
        ("date,x\n01/02/2024,1\n01/03/2024,2\n", {}, "date_order: dmy"),
        ("1,5\n2,25\n", {}, "decimal: comma"),
        ('time (s),x\n0,"1,234"\n1,"2,345"\n', {}, "decimals or thousands"),
        (PLAIN.replace("-1.5", "oops"), {}, "line 3: 'oops' in 'p"),
        (PLAIN.replace("0,0.5", "0,oops"), {}, "line 2: 'oops'"),
        (PLAIN.replace("22.5", "22,5"), {}, "line 3: has 4 cell"),
        (PLAIN.replace("0.5,2,", "0.1,2,"), {}, "line 4: .* goes back"),
        (PLAIN.replace("0.25,", ","), {}, "line 3: '' is not a time"),
        (PLAIN, {"columns": ["volts"]}, "no column 'volts'"),
        (PLAIN, {"columns": [1]}, "is the time"),
        ("t_s,x,y\n0,1 kg,2\n1,3 kg,4\n", {}, "'x' hold a unit"),
        ("x,y\n1.5,2\n#DIV/0!,2\n0.5,1\n", {}, "line 3: '#DIV/0!'"),
        ("time,x\n", {}, "no rows of numbers"),
    ],
)
def test_doubt_and_damage_are_named(table, text, hints, message):
    with pytest.raises(InputError, match=message):
        read(table(text), **hints)


def test_hints_settle_doubts(table):
    dates = table("date,x\n01/02/2024,1\n01/03/2024,2\n")
    assert read(dates, date_order="mdy")[0].rate == pytest.approx(1 / 86400)
    assert read(dates, date_order="dmy")[0].rate == pytest.approx(1 / 86400 / 29)
    assert read(table("1,5\n2,25\n"), decimal="comma")[1].tolist() == [[1.5], [2.25]]
    assert read(table(PLAIN), columns=["T", 2])[1].tolist() == [row[::-1] for row in VALUES]


def test_uneven_times_and_empty_cells(table, monkeypatch):
    monkeypatch.setattr(table_rows, "PIECE_CHARACTERS", 16)
    times = [*range(0, 200, 10), 190, 201, 210, 500, 510]
    values = ["", "1", "NaN", "", *map(str, range(4, 25))]
    path = table("t_ms,x\n" + "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=True)))
    reader, x = read(path)
    assert x[:, 0].tolist() == [1, 1, 1, 1, *range(4, 25)]
    said = " ".join(reader.notices)
    for part in ("3 empty", "before line 25", "stamp(s), the first on line 22", "jitter"):
        assert part in said
    assert rewritten(path) == list(map(str, times))
    with open_signal(path) as reader:
        for start in (20, 2, 3, 0):
            np.testing.assert_array_equal(reader.read(start, 5, DOUBLE), x[start : start + 5])


def test_a_blank_line_in_one_column_is_reported(table):
    reader, x = read(table("rate1\n1.5\n\n2.5\n"))
    assert (reader.rate, x.tolist()) == (None, [[1.5], [2.5]])
    assert "blank lines, such as 3" in reader.notices[0]


def test_a_coarse_clock_gives_the_true_rate(table):
    rows = "".join(f"12:00:{k // 50:02},0.5\n" for k in range(30, 220))
    assert read(table("time,x\n" + rows))[0].rate == 50


def test_a_source_loops(table):
    with FileSource(path=table(PLAIN), columns="p", loop=True, duration="2.5 s") as source:
        assert source.read(99).ravel().tolist() == ([row[0] for row in VALUES] * 3)[:10]


@pytest.mark.parametrize(("dtype", "rate"), [("float32", 0.1), ("float64", 2.5e9 / 3)])
def test_values_and_rates_round_trip_across_a_restart(tmp_path, dtype, rate):
    rng = np.random.default_rng(1)
    x = (rng.normal(size=(200, 2)) * 10.0 ** rng.integers(-20, 20, (200, 2))).astype(dtype)
    with FileSink(path=(path := tmp_path / "out.dat"), rate=rate) as sink:
        sink.process(x[:120])
        state = sink.save_state()
    path.write_bytes(path.read_bytes() + b"12.")
    with FileSink(path=path, rate=rate) as sink:
        sink.load_state(state)
        sink.process(x[120:])
    np.testing.assert_array_equal(np.loadtxt(path, skiprows=1)[:, 1:].astype(dtype), x)
    assert read(path)[0].rate == pytest.approx(rate, rel=1e-10)


def test_a_pipeline_keeps_time_and_safe_names(table, tmp_path):
    source = table("t (ms);=cmd();a, b\n" + "".join(f"{5 + 2 * k};1,5;2\n" for k in range(8)))
    nodes = [
        {"type": "file_source", "path": source},
        {"type": "decimate", "factor": 2, "taps": [2]},
        {"type": "file_sink", "path": "out.csv"},
    ]
    done = command("run", write_pipeline(tmp_path, nodes, placement="inline"))
    assert done.returncode == 0, done.stderr
    rows = [f"{time},3.0,4.0" for time in (5, 9, 13, 17)]
    assert (tmp_path / "out.csv").read_text().splitlines() == ['t (ms),\'=cmd(),"a, b"', *rows]


def test_what_is_carried_survives_the_trip_to_a_stage(table):
    carried = read(table("date,x\n2024-01-01,1\n2024-01-02,2\n"))[0].carried
    sent = json.dumps(asdict(Stream(1, carried=carried)))
    assert Stream(**json.loads(sent)).carried == carried


def test_wav_refuses_a_fractional_rate(tmp_path):
    with pytest.raises(InputError, match=r"whole rate.*not 0\.1"):
        FileSink(path=tmp_path / "x.wav", rate=0.1).process(np.zeros(4))


@pytest.mark.parametrize(("rate", "expected"), [(0.1, 2), (5e8, 1 + 1000 / 5e6)])
def test_the_default_fade_is_a_time_at_any_rate(rate, expected):
    gain = Gain(rate=rate, gain=1)
    gain.process(np.ones(1))
    gain.set(gain=2)
    assert gain.process(np.ones(1001))[1000] == pytest.approx(expected)
