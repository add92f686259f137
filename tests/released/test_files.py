"""The files that a release wrote, or read, open whole."""

import json
import sqlite3
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from runpy import run_path

import numpy as np
import pytest

from released import storing
from released.command import unsmear
from released.releases import each_file, load
from released.results import assert_close, assert_holds, lost_keys
from unsmear import Client, InputError, Pipeline, nodes

pytestmark = pytest.mark.usefixtures("in_copy")


@each_file("runs/*.json")
def test_a_pipeline_gives_the_same_samples_and_keys(release, path):
    pinned = storing.read(path)
    result = Pipeline.load(pinned["file"]).run()
    assert lost_keys(pinned["keys"], result) == []
    assert_close(np.load("result.npy"), pinned["output"])


@each_file("designs/*.json")
def test_a_design_file_loads_into_its_node(release, path):
    pinned = storing.read(path)
    node = getattr(nodes, pinned["class"])(**pinned["settings"])
    assert_holds(node.get(), pinned["in_force"])
    assert node.delay == pytest.approx(pinned["delay"])


def test_a_recording_replays(release):
    pipeline = Pipeline.replay("recording", output="again")
    assert pipeline.run()["state"] == "finished"
    assert_close(np.load("again/recorded.npy"), np.load("recorded.npy"))


def test_a_state_dir_restores_changes_and_learnt_taps(release):
    pinned = storing.read(release / "kept.json")
    with Pipeline.load("kept.yaml").start() as run:
        assert_holds(run.get("eq"), pinned["in_force"])
        assert run.status()["revision"] == pinned["revision"]
    assert not Path("state/state.1.jsonl").exists(), "something was left out"


def test_a_sweep_resumes_from_its_journal(release):
    pinned, before = load(release / "swept.json"), journal()
    words = ["sweep", "sweep.yaml", "-o", "swept", "--no-plot", "--workers", "1", "--json"]
    result = json.loads(unsmear(*words))
    assert lost_keys(pinned["keys"], result) == []
    assert journal().items() >= before.items()
    # By design, a point that another version of unsmear ran is run again.
    if version("unsmear") == load(release / "release.json")["version"]:
        assert result["reused"] == len(pinned["points"])
        assert_holds(result["points"], pinned["points"])


def journal():
    with closing(sqlite3.connect("swept/journal.sqlite")) as database:
        return dict(database.execute("SELECT key, outcome FROM points"))


def test_keys_let_their_clients_in(release):
    with Pipeline.load("service.yaml", {"keys": "keys"}).start() as run:
        with Client(run.endpoint, key="full.key") as client:
            assert client.set({"eq": {"step": 0.1}})["revision"] == 1
        with Client(run.endpoint, key="read-only.key") as client:
            assert client.get("eq")["step"] == 0.1
            with pytest.raises(InputError):
                client.set({"eq": {"step": 0.2}})


def test_a_users_node_carries_on_alone(release):
    pinned = storing.read(release / "own.json")
    with run_path("own.py")["Echo"]() as node:
        node.load_state(pinned["state"])
        assert_close(node.process(pinned["input"]), pinned["output"])
        assert (node.delay, node.counters["loud"]) == (pinned["delay"], pinned["loud"])
        assert node.figures == pinned["figures"]
