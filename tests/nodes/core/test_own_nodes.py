import re

import numpy as np
import pytest
import soundfile

from running import ROOT, command, unsmear, write_pipeline
from unsmear import InputError, Pipeline, UnsmearError

CODE, YAML = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs/guides/own-nodes.md").read_text(), re.S)
SOURCE = {"type": "signal", "duration": 1000}


def pipeline(folder, code, **node):
    (folder / "clip.py").write_text(code)
    nodes = [SOURCE, {"name": "soft", "type": "clip.py:Clip", **node}]
    return Pipeline.load(write_pipeline(folder, nodes, rate=8000, placement="inline"))


def test_the_documented_node_runs_in_its_own_stage_and_fades_to_a_change(tmp_path):
    assert len(CODE.splitlines()) < 30
    (tmp_path / "clip.py").write_text(CODE)
    (tmp_path / "soft.yaml").write_text(YAML)
    result = Pipeline.load(tmp_path / "soft.yaml").run()
    n = np.arange(48000)
    x, weight = np.sin(2 * np.pi * n / 48), np.clip((n - 24000) / 480, 0, 1)
    expected = (1 - weight) * 0.5 * np.tanh(x / 0.5) + weight * 0.1 * np.tanh(x / 0.1)
    np.testing.assert_allclose(soundfile.read(tmp_path / "soft.wav")[0], expected, atol=1e-6)
    assert (result["nodes"]["soft"]["stage"], result["nodes"]["soft"]["seen"]) == ("soft", 48000)


def test_an_entry_point_adds_a_type(tmp_path, monkeypatch):
    (tmp_path / "clipper.py").write_text(CODE)
    (info := tmp_path / "clipper-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: clipper\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[unsmear.nodes]\nclip = clipper:Clip\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert "Clips softly" in unsmear("nodes").stdout
    done = unsmear("run", write_pipeline(tmp_path, [SOURCE, {"type": "clip"}], rate=8000))
    assert done.returncode == 0, done.stderr


def test_its_settings_are_checked_like_ours(tmp_path):
    with pytest.raises(InputError, match=r"(?s)did you mean 'level'.*above 0"):
        pipeline(tmp_path, CODE, levle=1, level=-1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import numpy as np", "import nmupy", r"clip\.py, line 1: ModuleNotFoundError"),
        ("class Clip(Node)", "class Other(Node)", "no node class 'Clip'"),
        ("settings_class, engine_class =", "settings_class, _ =", "needs `engine_class`"),
        ("np.tanh(x /", "np.tanh(x[:, 0] /", r"soft: run\(\) gave an array shaped"),
        ("self.seen += len(x)", "1 / (len(x) == 0)", "soft: ZeroDivisionError"),
    ],
)
def test_a_mistake_in_the_class_is_named(tmp_path, old, new, message):
    with pytest.raises(UnsmearError, match=message):
        pipeline(tmp_path, CODE.replace(old, new)).run()


def test_a_missing_file_is_bad_input(tmp_path):
    done = command("check", write_pipeline(tmp_path, [SOURCE, {"type": "no.py:No"}], rate=8000))
    assert (done.returncode, "there is no file" in done.stderr) == (2, True)
