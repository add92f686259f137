import math
import os
import signal
import sqlite3
import subprocess
from contextlib import closing, contextmanager

import numpy as np
import pytest

from running import COMMAND, PATIENCE, command, is_alive, wait_until
from sweeping import PIPELINE, journalled, read_csv, sweep, write_sweep
from unsmear.sweeps import local
from unsmear.sweeps.loading import load_sweep
from unsmear.sweeps.point import attempt


@pytest.fixture
def in_process(monkeypatch):
    """Points run here, which saves starting a worker."""

    def run(tasks, workers):
        yield from ((task, attempt(task.content, task.files)) for task in tasks)

    monkeypatch.setattr(local, "run_locally", run)


def qpsk_ber(ebn0_db):
    return math.erfc(10 ** (ebn0_db / 20)) / 2


def test_rates_agree_with_theory_and_points_end_for_the_stated_reason(tmp_path, in_process):
    lines = ["seeds: 2", "errors: 300", "max_symbols: 100001", "confidence: 0.999"]
    write_sweep(tmp_path, "grid: {hiss.ebn0_db: [0, 6, 20]}", *lines)
    report = sweep(tmp_path)
    for row in report["points"] + report["pooled"]:
        assert row["ber_low"] <= qpsk_ber(row["hiss.ebn0_db"]) <= row["ber_high"]
    noisy, other_seed, middle, _, clean, _ = report["points"]
    assert noisy["stopped"] == "errors" and 10_000 <= noisy["symbols"] < 10_500
    assert noisy["bit_errors"] != other_seed["bit_errors"]
    assert report["pooled"][0]["bit_errors"] == noisy["bit_errors"] + other_seed["bit_errors"]
    assert middle["stopped"] == "errors" and 300 <= middle["symbol_errors"] < 330
    assert (clean["stopped"], clean["symbols"], clean["ber"]) == ("max_symbols", 100001, 0)
    assert clean["ser_high"] == pytest.approx(-math.log(0.0005) / 100001, rel=1e-3)
    assert sweep(tmp_path, "-o", "other", "--set", "block=100")["points"][2] == pytest.approx(
        middle
    )


def test_a_schedule_applies_at_its_sample(tmp_path, in_process):
    change = "schedule: [{at: 7001, fade: 0, changes: {path: {taps: [-1]}}}]\nsweep:"
    pipeline = PIPELINE.replace("sweep:", change)
    write_sweep(tmp_path, "grid: {hiss.ebn0_db: [40]}", "max_symbols: 9000", pipeline=pipeline)
    assert sweep(tmp_path)["points"][0]["symbol_errors"] == 9000 - 7001


def test_an_edit_reruns_only_what_changed(tmp_path, in_process):
    for name, taps in (("a.txt", "1\n0.1\n"), ("b.txt", "1\n0.2\n")):
        (tmp_path / name).write_text(taps)
    write_sweep(tmp_path, "grid: {path.taps: [a.txt, b.txt]}")
    first = sweep(tmp_path)
    write_sweep(tmp_path, "grid: {path.taps: [[1, 0.3], b.txt, a.txt]}")
    second = sweep(tmp_path)
    assert (first["reused"], second["reused"]) == (0, 2)
    assert second["points"][:0:-1] == first["points"]
    (tmp_path / "a.txt").write_text("1\n0.4\n")
    third = sweep(tmp_path)
    assert third["reused"] == 2 and third["points"][2]["ber"] > first["points"][0]["ber"]


def test_a_failed_point_is_reported_and_the_rest_go_on(tmp_path, in_process):
    pipeline = PIPELINE.replace("reference: tx", "reference: tx, skip: 500")
    labels = "{'=1+1': {duration: 100}, 'é, \"b\"': {duration: 3000}}"
    write_sweep(tmp_path, f"alternatives: {{tx: {labels}}}", pipeline=pipeline)
    done = command("sweep", "s.yaml", "--no-plot", cwd=tmp_path)
    assert done.returncode == 1 and "tx==1+1, seed=1: nothing was scored" in done.stderr
    failed, sound = read_csv(tmp_path / "s-results/points.csv")
    assert (failed["tx"], failed["stopped"], failed["ber"]) == ("'=1+1", "failure", "")
    assert (sound["tx"], sound["stopped"], sound["symbols"]) == ('é, "b"', "end", "2500")
    assert sweep(tmp_path, code=1)["reused"] == 1


def test_a_score_that_finds_no_delay_gives_up(tmp_path, in_process):
    write_sweep(tmp_path, "grid: {hiss.ebn0_db: [-80]}")
    assert "no clear delay" in sweep(tmp_path, code=1)["points"][0]["failure"]


def test_a_damaged_or_foreign_journal(tmp_path, in_process):
    write_sweep(tmp_path, "seeds: 1")
    first, path = sweep(tmp_path), tmp_path / "s-results/journal.sqlite"
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("UPDATE points SET outcome = substr(outcome, 1, 500)")
        assert sweep(tmp_path) == first
        database.execute("PRAGMA user_version = 9")
    assert "has version 9" in command("sweep", "s.yaml", cwd=tmp_path).stderr
    path.write_text("not a database" * 20)
    done = command("sweep", "s.yaml", cwd=tmp_path)
    assert done.returncode == 2 and "delete it" in done.stderr


def test_traces_are_bounded_and_start_on_a_symbol(tmp_path):
    equalizer = "type: lms, length: 9, reference: tx, samples_per_symbol: 2, delay: 8"
    pipeline = PIPELINE.replace("qpsk", "qpsk, samples_per_symbol: 2")
    write_sweep(tmp_path, "errors: 1", pipeline=pipeline.replace("type: gain", equalizer))
    checked = load_sweep(tmp_path / "s.yaml", {"hiss.ebn0_db": 60, "sweep.max_symbols": 9001})
    outcome = attempt(checked.tasks[0].content, {})
    before, after = outcome["before"], outcome["after"]
    assert (len(before["samples"]), before["samples_per_symbol"]) == (4096, 2)
    assert (len(after["samples"]), after["samples_per_symbol"]) == (2048, 1)
    assert np.std(abs(before["samples"][::2])) < np.std(abs(before["samples"][1::2]))
    assert outcome["batches"][:, 0].sum() == 9001


@contextmanager
def background_sweep(folder):
    arguments = ["sweep", "s.yaml", "--no-plot", "--workers=1"]
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *arguments], cwd=folder, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def workers_of(process):
    listing = ["ps", "-o", "pid=", "--ppid", str(process.pid)]
    return [int(pid) for pid in subprocess.run(listing, capture_output=True).stdout.split()]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_resumes_and_leaves_no_worker(tmp_path, in_process, ending):
    # The last point would never see an error, so the sweep is still running when it is stopped.
    write_sweep(tmp_path, "grid: {hiss.ebn0_db: [0, 1, 60]}", "max_symbols: 1000000000000")
    with background_sweep(tmp_path) as process:
        wait_until(lambda: journalled(tmp_path / "s-results") == 2)
        (worker,) = workers_of(process)
        process.send_signal(ending)
        errors = process.communicate(timeout=PATIENCE)[1]
    wait_until(lambda: not is_alive(worker))
    assert "Traceback" not in errors
    assert ending == signal.SIGKILL or "to resume" in errors
    grid = "--set=sweep.grid.hiss.ebn0_db=[0, 1, 2]"
    resumed = sweep(tmp_path, grid)
    assert resumed["reused"] == 2
    assert resumed["points"] == sweep(tmp_path, grid, "-o", "afresh")["points"]


def test_a_point_whose_worker_keeps_dying_fails_alone(tmp_path):
    write_sweep(tmp_path, "grid: {hiss.ebn0_db: [60, 0]}", "max_symbols: 1000000000000")
    with background_sweep(tmp_path) as process:
        killed = set()
        for _ in range(local.ATTEMPTS):
            (worker,) = wait_until(lambda: set(workers_of(process)) - killed)
            killed.add(worker)
            os.kill(worker, signal.SIGKILL)
        assert "its worker died" in process.communicate(timeout=PATIENCE)[1]
    rows = read_csv(tmp_path / "s-results/points.csv")
    assert [row["stopped"] for row in rows] == ["failure", "errors"] and process.returncode == 1
