"""`state_dir`. A copy of the folder, taken as a change is acknowledged, is what a kill leaves."""

import errno
import shutil

import numpy as np
import pytest

from running import wait_until, write_pipeline
from unsmear import Pipeline
from unsmear.control.persistence import journal
from unsmear.errors import InputError, RunError


def load(folder, level=None, eq=None, state="state", duration=None, **options):
    nodes = [
        {"name": "in", "type": "signal", "kind": "white", "seed": 1, "duration": duration},
        {"name": "level", "type": "gain", **(level or {})},
        {"name": "hiss", "type": "noise", "snr_db": 90},
        {"name": "eq", "type": "lms", "length": 4, "reference": "in", **(eq or {})},
    ]
    options = {"rate": 48000, "placement": "inline", "realtime": not duration, **options}
    return Pipeline.load(write_pipeline(folder, nodes, state_dir=state, **options))


def test_acknowledged_changes_survive(tmp_path):
    with load(tmp_path).start() as run:
        run.set({"level": {"gain_db": -3}, "eq": {"taps": [0.1] * 6, "frozen": True}})
        run.set({"eq": {"taps": [1, 0.5]}, "hiss": {"bypass": True}})
        run.set({"level": {"gain_db": -9}}, at=10**7)
        shutil.copytree(tmp_path / "state", tmp_path / "killed")
        with pytest.raises(InputError, match="another service is using"):
            load(tmp_path).start()
    with (tmp_path / "killed/state.jsonl").open("a") as log:
        log.write('{"revision":4,"chan')
    pipeline = load(tmp_path, state="killed")
    assert "1 change(s) still to come (revision 3)" in pipeline.notices[0]
    with pipeline.start() as run:
        assert run.get("level")["gain_db"] == -3 and run.get("hiss")["bypass"]
        assert run.get("eq")["taps"] == [1, 0.5, 0, 0, 0, 0]
        assert run.set({"eq": {"step": 0.2}})["revision"] == 4
    load(tmp_path, state="killed", duration=10**7 + 1, block=65536).run()
    with load(tmp_path, state="killed").start() as run:
        assert run.get("level")["gain_db"] == -9


def test_the_later_of_an_edit_and_a_change_wins(tmp_path):
    with load(tmp_path).start() as run:
        run.set({"level": {"gain_db": -3}, "eq": {"step": 0.2}})
        load(tmp_path, eq={"step": 0.3})
        run.set({"eq": {"step": 0.4}})
    with load(tmp_path, eq={"step": 0.3}).start() as run:
        assert run.get("eq")["step"] == 0.4
    before = (tmp_path / "state/state.jsonl").read_bytes()
    pipeline = load(tmp_path, level={"gain_db": 1}, eq={"step": 0.3})
    assert "not restored: level.gain_db" in pipeline.notices[1]
    with pipeline.start() as run:
        assert (run.get("level")["gain_db"], run.get("eq")["step"]) == (1, 0.4)
    assert (tmp_path / "state/state.1.jsonl").read_bytes() == before


def test_reload_sees_no_edit_in_restored_values_or_pinned_seeds(tmp_path):
    with load(tmp_path).start() as run:
        run.set({"level": {"gain_db": -3}})
    with load(tmp_path, record="kept").start() as run:
        assert run.reload()["changed"] == {}


def test_a_node_of_another_type_starts_afresh(tmp_path):
    with load(tmp_path).start() as run:
        run.set({"level": {"gain_db": -3}})
        run.set({"level": {"gain_db": -4}}, at=10**7)
    notices = "\n".join(load(tmp_path, level={"type": "fir", "taps": [1]}).notices)
    assert "all of level" in notices and "due at sample 10,000,000" in notices


def test_learnt_taps_are_kept_on_the_way_and_at_the_end(tmp_path, monkeypatch):
    load(tmp_path, level={"gain_db": 20}, duration=5000).run()
    monkeypatch.setattr(journal, "LEARNT_SECONDS", 0.01)
    with load(tmp_path, level={"gain_db": 20}, eq={"frozen": True}).start() as run:
        np.testing.assert_allclose(run.get("eq")["taps"], [0.1, 0, 0, 0], atol=1e-3)
        run.set({"eq": {"taps": [1], "frozen": False}})
        wait_until(lambda: "eq learnt" in load(tmp_path, level={"gain_db": 20}).notices[0])
    assert "another length" in "".join(load(tmp_path, eq={"length": 8}).notices)


def test_the_log_stays_bounded(tmp_path):
    with load(tmp_path).start() as run:
        for _ in range(20):
            run.set({"eq": {"taps": np.zeros(1000)}})
    assert (tmp_path / "state/state.jsonl").stat().st_size < 130_000  # all of it is 430,000


def test_a_change_that_cannot_be_saved_says_so(tmp_path, monkeypatch):
    def full(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    with load(tmp_path).start() as run:
        with monkeypatch.context() as patch:
            patch.setattr("os.fsync", full)
            with pytest.raises(RunError, match=r"revision 1 is committed.*state\.jsonl: No space"):
                run.set({"level": {"gain_db": -3}})
            assert "No space" in run.status()["state_dir"]["error"]
        run.set({"eq": {"step": 0.2}})
        assert run.status()["state_dir"]["error"] is None
    assert "level.gain_db, eq.step" in load(tmp_path).notices[0]


def test_a_damaged_log_is_named_and_left(tmp_path):
    load(tmp_path, duration=10).run()
    log = tmp_path / "state/state.jsonl"
    log.write_text(log.read_text().splitlines()[0] + "\nnonsense\n{}\n")
    with pytest.raises(InputError, match=r"state\.jsonl:2: is damaged"):
        load(tmp_path)
