import json

import pytest

from running import command
from sweeping import PIPELINE, write_sweep


def check(folder, *arguments):
    return command("check", "s.yaml", "--json", *arguments, cwd=folder)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("{from: 0, to: 0.3, step: 0.1}", [0, 0.1, 0.2, 0.3]),
        ("{from: 6, to: 1, step: -2}", [6, 4, 2]),
        ("{from: 0, to: 1, count: 3}", [0, 0.5, 1]),
        ("{from: 0.01, to: 10, count: 4, log: true}", [0.01, 0.1, 1, 10]),
    ],
)
def test_ranges(tmp_path, given, values):
    write_sweep(tmp_path, f"grid: {{hiss.ebn0_db: {given}}}", "seeds: [7, 3]")
    report = json.loads(check(tmp_path).stdout)
    assert report["axes"] == {"hiss.ebn0_db": values}
    assert (report["seeds"], report["points"]) == ([7, 3], 2 * len(values))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("erors: 5", "did you mean 'errors'"),
        ("seeds: [1, 1]", "different whole numbers"),
        ("seeds: 1000000000000", "limit of 10,000"),
        ("score: scroe", "did you mean 'score'"),
        ("grid: {his.ebn0_db: [1]}", "did you mean 'hiss'"),
        ("grid: {hiss.ebno_db: [1]}", "did you mean 'ebn0_db'"),
        ("grid: {hiss.ebn0_db: 3}", "write a list"),
        ("grid: {hiss.ebn0_db: [3, 3.0]}", "more than once"),
        ("grid: {hiss.ebn0_db: [3, loud]}", "(at hiss.ebn0_db=loud)"),
        ("grid: {hiss.ebn0_db: {from: 0, to: 5, step: 0}}", "never leads"),
        ("grid: {hiss.ebn0_db: {from: 0, to: 5}}", "`step` or `count`"),
        ("grid: {hiss.ebn0_db: {from: 0, to: 5, step: 1e-300}}", "limit of 10,000"),
        ("grid: {eq: [1]}", "`alternatives`"),
        ("alternatives: {qe: {a: {}}}", "no such node"),
        ("alternatives: {eq: [lms]}", "a label and a mapping"),
        ("alternatives: {eq: {a: {}, b: {type: lms, reference: tx, length: -1}}}", "b.length"),
        ("alternatives: {eq: {a: {type: file_sink, path: x.wav}}}", "cannot use file_sink"),
    ],
)
def test_a_mistake_is_traced_to_its_line_before_anything_runs(tmp_path, line, words):
    write_sweep(tmp_path, "max_symbols: 1000", line)
    done = command("sweep", "s.yaml", cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.startswith("error: s.yaml:10: ") and words in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert not (tmp_path / "s-results").exists()


def test_mistakes_are_reported_together_and_once(tmp_path):
    pipeline = PIPELINE.replace("taps: [1]", "taps: []")
    write_sweep(tmp_path, "errors: 0", "grid: {hiss.ebn0_db: [1, 2, x]}", pipeline=pipeline)
    assert [line.split(":")[2] for line in check(tmp_path).stderr.splitlines()] == ["4", "9", "10"]


def test_too_many_points(tmp_path):
    write_sweep(tmp_path, "grid: {hiss.ebn0_db: {from: 0, to: 9, count: 101}}", "seeds: 100")
    assert "10,100 points is past the limit" in check(tmp_path).stderr


def test_set_pins_an_axis_and_changes_the_section(tmp_path):
    write_sweep(tmp_path, "grid: {hiss.ebn0_db: [1, 2]}")
    sets = ["hiss.ebn0_db=5", "sweep.seeds=2", "sweep.grid.tx.modulation=[bpsk, qpsk]"]
    report = json.loads(check(tmp_path, *(f"--set={text}" for text in sets)).stdout)
    assert report["axes"] == {"hiss.ebn0_db": [5], "tx.modulation": ["bpsk", "qpsk"]}
    assert report["points"] == 4
    assert "--set tx.modulation: " in check(tmp_path, "--set", "tx.modulation=fm").stderr


def test_run_points_to_sweep_or_runs_once(tmp_path):
    write_sweep(tmp_path, "seeds: 2")
    done = command("run", "s.yaml", cwd=tmp_path)
    assert done.returncode == 2 and "use `unsmear sweep`" in done.stderr
    sets = ["--set=sweep=null", "--set=tx.duration=500", "--set=placement=inline"]
    done = command("run", "s.yaml", "--json", *sets, cwd=tmp_path)
    assert json.loads(done.stdout)["position"] == 500


def test_a_sweep_needs_its_section_and_a_score(tmp_path):
    write_sweep(tmp_path)
    assert "no such section" in command("sweep", "s.yaml", cwd=tmp_path).stderr
    write_sweep(tmp_path, "seeds: 2", pipeline=PIPELINE.replace("score, reference: tx", "gain"))
    assert "needs a score node" in check(tmp_path).stderr
