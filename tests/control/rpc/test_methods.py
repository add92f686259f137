"""describe, history, undo, reset, bypass, save and reload, on pipelines that are running."""

import json
import os

import numpy as np
import pytest

from examples import all_examples
from running import command, wait_until
from unsmear import Client, Pipeline
from unsmear.control.changes import history
from unsmear.designers import METHODS
from unsmear.errors import Conflict, InputError, RunError
from unsmear.nodes import Decimate, Fir, Lms, Resample
from unsmear.nodes.core.registry import node_class
from unsmear.nodes.core.values import Context, to_json
from unsmear.pipeline.planning.saving import _Draft

TEXT = """\
# A room, undone.
rate: 8000
realtime: true
placement: inline
control: {endpoint: "tcp://127.0.0.1:*"}
nodes:
  - {name: voice, type: file_source, path: voice.npy, loop: true}
  - name: room
    type: fir
    taps: room.txt   # measured
  - {name: eq, type: lms, length: 8, step: 0.5, reference: voice, delay: 2}
  - name: level
    type: gain
    gain: 2          # loud
  - {name: out, type: file_sink, path: out.npy}
"""


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "voice.npy", np.random.default_rng(1).normal(size=8000))
    (tmp_path / "room.txt").write_text("1\n0.5\n")
    (tmp_path / "p.yaml").write_text(TEXT)
    return tmp_path / "p.yaml"


@pytest.fixture
def run(file):
    with Pipeline.load(file).start() as running:
        yield running


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def learn(run):
    """Let `eq` converge on a delayed 1 / (1 + 0.5/z), then freeze it."""
    wait_until(lambda: np.allclose(run.get("eq")["taps"][2:4], [1, -0.5], atol=0.05))
    run.set({"eq": {"frozen": True}})
    return run.get("eq")["taps"]


def test_describe_gives_the_graph_and_schemas(run):
    described = json.loads(json.dumps(run.describe(), allow_nan=False))
    eq = described["nodes"]["eq"]
    assert eq["inputs"] == ["room", "voice"]
    assert (eq["output"]["rate"], eq["output"]["dtype"]) == (8000, "float32")
    live = {key: part["live"] for key, part in eq["schema"]["properties"].items()}
    assert (live["step"], live["bypass"], live["reference"]) == (True, True, False)
    assert not described["nodes"]["out"]["can_bypass"]
    assert described["designs"].keys() == METHODS.keys()
    assert "length" in described["designs"]["inverse"]["schema"]["properties"]


def test_undo_walks_back_and_history_tells(run):
    run.set({"level": {"gain": 3}}, fade=7)
    run.set({"level": {"gain": 4}, "room": {"taps": [0.25] * 64}})
    first, second = run.history()["changes"]
    assert (first["fade"], first["changes"]) == (7, {"level": {"gain": {"from": 2, "to": 3}}})
    summary = {"shape": [64], "peak": 0.25, "norm": 2}
    assert second["changes"]["room"]["taps"] == {"from": [1, 0.5], "to": summary}
    assert run.undo()["undoes"] == 2
    assert (run.get("level")["gain"], run.get("room")["taps"]) == (3, [1, 0.5])
    run.undo(at=run.status()["position"] + 2000)
    wait_until(lambda: run.status()["revision"] == 4)
    assert run.get("level")["gain"] == 2
    assert [change["undoes"] for change in run.history(3)["changes"]] == [None, 2, 1]
    with pytest.raises(InputError, match="nothing to undo"):
        run.undo()


def test_history_is_bounded(run, monkeypatch):
    monkeypatch.setattr(history, "MAX_UNDO_BYTES", 1000)
    for value in (1, 2, 3):
        run.set({"room": {"taps": [value] * 100}})
    run.undo()
    assert run.get("room")["taps"] == [2] * 100
    with pytest.raises(InputError, match="no longer kept"):
        run.undo()


def test_undo_gives_back_what_was_learnt_and_reset_forgets_it(run):
    learnt = learn(run)
    run.set({"eq": {"taps": [1] * 20}})
    run.undo()
    assert run.get("eq")["taps"] == learnt
    assert run.reset()["nodes"] == ["room", "eq", "level"]
    assert run.get("eq")["taps"] == [0] * 8
    run.undo()
    assert run.get("eq")["taps"] == learnt


def test_undo_of_a_timed_change_gives_the_taps_of_that_time(run):
    at = run.status()["position"] + 4000
    run.set({"eq": {"taps": [0], "frozen": True}}, at=at)
    wait_until(lambda: run.status()["revision"] == 1)
    run.undo(fade=0)
    back = run.history()["changes"][-1]["changes"]["eq"]["taps"]["to"]
    np.testing.assert_allclose(back[2:4], [1, -0.5], atol=0.05)


def test_of_two_clients_on_one_revision_only_the_first_wins(run):
    with Client(run.endpoint) as one, Client(run.endpoint) as other:
        one.set({"level": {"gain": 5}}, if_revision=0)
        for late in (
            lambda: other.set({"level": {"gain": 6}}, if_revision=0),
            lambda: other.undo(if_revision=0),
            lambda: other.reset(if_revision=0),
            lambda: other.bypass("eq", if_revision=0),
        ):
            with pytest.raises(Conflict, match="latest revision is 1"):
                late()
        assert other.get("level")["gain"] == 5


def test_bypass_passes_the_input_and_keeps_learning(run):
    run.bypass("eq", fade=0)
    run.reset("eq", fade=0)
    samples = run.capture(["room", "eq"], 100)["samples"]
    assert samples["eq"] == samples["room"]
    assert (run.get("eq")["bypass"], run.status()["nodes"]["eq"]["delay"]) == (True, 0)
    learn(run)
    run.bypass("eq", False)
    assert (run.get("eq")["bypass"], run.status()["nodes"]["eq"]["delay"]) == (False, 2)
    with pytest.raises(InputError, match="a sink has no bypass"):
        run.bypass("out")


def test_bypass_and_reset_are_crossfades():
    x, ramp = np.ones(10), np.arange(10) / 10
    node = Fir(taps=[0, 3])
    node.process(x)
    node.set(bypass=True, fade=10)
    np.testing.assert_allclose(node.process(x), 3 - 2 * ramp)
    copy = Fir(taps=[1])
    copy.load_state(node.save_state())
    np.testing.assert_array_equal(copy.process(x), x)
    learner = Lms(length=1, step=1)
    learner.process(x, reference=x)
    learner.set(reset=True, frozen=True, fade=10)
    np.testing.assert_allclose(learner.process(x, reference=x), 1 - ramp, atol=1e-4)


@pytest.mark.parametrize("make", [lambda: Decimate(factor=3), lambda: Resample(output_rate=44100)])
def test_a_reset_keeps_a_rate_change_in_step(make):
    x, node = np.random.default_rng(2).normal(size=4000), make()
    first = node.process(x[:1001])
    node.set(reset=True, fade=30)
    y, whole = np.concatenate([first, node.process(x[1001:])]), make().process(x)
    assert len(y) == len(whole)
    np.testing.assert_allclose(y[-300:], whole[-300:], atol=1e-9)


@pytest.mark.parametrize(
    ("node", "words"),
    [
        ({"type": "decimate", "factor": 2, "bypass": True}, "8000 Hz into .* 4000 Hz"),
        ({"type": "fir", "taps": ["1j"], "bypass": True}, "real .* into 1 complex"),
        ({"type": "null_sink", "bypass": True}, "a sink has no bypass"),
        ({"type": "gain", "bypass": "yes"}, "true or false"),
        ({"type": "gain", "reset": True}, "unknown setting"),
    ],
)
def test_a_bypass_that_cannot_work_is_refused(node, words):
    with pytest.raises(InputError, match=words):
        Pipeline(rate=8000, nodes=[{"type": "signal"}, node])


def test_save_keeps_the_layout_and_what_was_learnt(run, file):
    run.save()
    run.set({"level": {"gain": 3.5, "bypass": True}})
    learnt = learn(run)
    (taps_file,) = run.save()["files"]
    assert np.load(taps_file).tolist() == learnt
    lines = file.read_text().splitlines()
    assert lines[:10] == TEXT.splitlines()[:10]
    assert "    gain: 3.5        # loud" in lines
    assert run.reload()["changed"] == {}
    (file.parent / "other").mkdir()
    moved = run.save("other/q.yaml")["path"]
    wanted = {name: run.get(name) for name in run.describe()["nodes"]}
    run.stop()
    for path in (file, moved):
        with Pipeline.load(path).start() as again:
            assert {name: again.get(name) for name in wanted} == wanted


def test_a_save_that_fails_loses_nothing(run, file, monkeypatch):
    before = set(file.parent.iterdir())
    for path, words in (("voice.npy", "not a YAML"), ("no/p.yaml", "no folder"), (3, "file name")):
        with pytest.raises(InputError, match=words):
            run.save(path)
    syncs = []

    def fill_up(descriptor):
        syncs.append(descriptor)
        if len(syncs) > 2:  # after the taps file and its folder
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(RunError, match="No space left"):
        run.save()
    monkeypatch.undo()
    assert (file.read_text(), set(file.parent.iterdir())) == (TEXT, before)
    edit(file, "gain: 2", "gain: 9")
    with pytest.raises(InputError, match="edits that saving would lose"):
        run.save()


@pytest.mark.parametrize("example", [e for e in all_examples() if e.change], ids=str)
def test_any_change_can_be_written_and_taken_back(example, tmp_path):
    given = example.settings(tmp_path) if callable(example.settings) else example.settings
    model, context = node_class(example.type).settings_class, Context(48000, tmp_path)
    before = model.from_values(given, context)
    after = before.changed(example.change, context)
    back = before.as_change(after.differences(before))
    assert not after.changed(back, context).differences(before)
    plan = Pipeline(rate=48000, nodes=[{"name": "n", "type": "signal"}])._plan
    entry = {"name": "n", **to_json(given)}
    _Draft(plan, tmp_path / "p.yaml")._settle(entry, dict(entry), after, learns=True)
    del entry["name"]
    assert not model.from_values(entry, context).differences(after)


def test_a_pipeline_built_in_python_can_be_saved(tmp_path):
    taps = np.random.default_rng(3).normal(size=100)
    nodes = [{"type": "signal"}, {"type": "fir", "taps": taps}, {"type": "null_sink"}]
    with Pipeline(rate=8000, realtime=True, placement="inline", nodes=nodes).start() as run:
        with pytest.raises(InputError, match="not loaded from a file"):
            run.save()
        (taps_file,) = run.save(tmp_path / "p.yaml")["files"]
    np.testing.assert_array_equal(np.load(taps_file), taps)


def test_reload_is_one_change_and_set_still_holds(file):
    with Pipeline.load(file, {"eq.step": 0.25, "block": 64}).start() as run:
        run.set({"eq": {"leak": 0.001}})
        edit(file, "gain: 2", "gain: 7")
        edit(file, "step: 0.5", "step: 0.75")
        (file.parent / "room.txt").write_text("1\n0.25\n")
        reply = run.reload()
        assert (reply["revision"], reply["changed"]) == (2, {"room": ["taps"], "level": ["gain"]})
        assert (run.get("room")["taps"], run.get("level")["gain"]) == ([1, 0.25], 7)
        assert (run.get("eq")["step"], run.get("eq")["leak"]) == (0.25, 0.001)
        assert run.reload()["revision"] == 2
        run.save()
        assert "step: 0.25" in file.read_text()
        assert "block: 64" in file.read_text()


def test_reload_names_the_line_and_changes_nothing(run, file):
    marker = file.parent / "imported"
    (file.parent / "mine.py").write_text(f"open({str(marker)!r}, 'w').close()")
    for old, new, words in (
        ("rate: 8000", "rate: 16000", "p.yaml:2: rate: .*restart"),
        ("reference: voice", "reference: room", "p.yaml:11: eq.reference: .*restart"),
        ("step: 0.5", "step: -1", "p.yaml:11: eq.step: -1 is out of range"),
        ("room.txt", "['1j']", "p.yaml:8: room: .*complex"),
        ("type: fir", "type: mine.py:Mine", "p.yaml:9: room.type: .*restart"),
        ("out.npy}", "out.npy}\n  - {type: 'mine.py:Mine'}", "p.yaml:16: .*restart"),
        ("nodes:", "nodes: [", "not valid YAML"),
    ):
        file.write_text(TEXT.replace("gain: 2", "gain: 7").replace(old, new))
        with pytest.raises(InputError, match=words):
            run.reload()
    assert (run.status()["revision"], run.get("level")["gain"]) == (0, 2)
    assert not marker.exists()


def test_what_state_dir_restores_is_not_an_edit(file):
    edit(file, "rate: 8000", "rate: 8000\nstate_dir: state")
    with Pipeline.load(file).start() as run:
        run.set({"level": {"gain": 5, "bypass": True}})
    with Pipeline.load(file).start() as run:
        assert run.reload()["changed"] == {}
        assert (run.get("level")["gain"], run.get("level")["bypass"]) == (5, True)


def test_a_client_saves_only_inside_its_folders(file):
    (file.parent / "open").mkdir()
    edit(file, ':*"}', ':*", folders: [open]}')
    with Pipeline.load(file, {"placement": "process"}).start() as run, Client(run.endpoint) as c:
        with pytest.raises(InputError, match=r"control\.folders"):
            c.save("q.yaml")
        assert Pipeline.load(c.save("open/q.yaml")["path"])
        (file.parent / "room.txt").write_text("2\n")
        assert c.reload()["changed"] == {"room": ["taps"]}
        c.bypass("room")
        c.reset()
        c.undo()
        assert (c.get("room")["taps"], c.get("room")["bypass"]) == ([2], True)


def test_ctl_has_every_method(run, file):
    def ctl(*words):
        done = command("ctl", "-e", run.endpoint, *words, cwd=file.parent)
        return json.loads(done.stdout) if done.returncode == 0 else done.returncode

    assert "eq" in ctl("describe")["nodes"]
    assert ctl("bypass", "eq", "--if-revision", 0)["revision"] == 1
    assert ctl("set", "level.gain=3", "--if-revision", 0) == 2
    assert ctl("bypass", "eq", "off", "--fade", 0)["revision"] == 2
    assert ctl("undo")["undoes"] == 2
    assert ctl("reset", "eq")["nodes"] == ["eq"]
    assert len(ctl("history", "--limit", 2)["changes"]) == 2
    assert ctl("reload")["changed"] == {}
    assert ctl("save")["path"] == str(file)
    assert "bypass: true" in file.read_text()
    assert ctl("set", "room.taps=room.txt")["revision"] == 5  # in no folder open to clients
