import numpy as np
import pytest
import soundfile

from running import unsmear
from unsmear import InputError, Pipeline
from unsmear.nodes import FileSink

SIGNAL = {"name": "src", "type": "signal", "duration": 100}


def refusal(tmp_path, text, **overrides):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(InputError) as caught:
        Pipeline.load(tmp_path / "p.yaml", overrides)
    return str(caught.value).replace(f"{tmp_path}/", "").splitlines()


@pytest.mark.parametrize("command", ["check", "run"])
def test_every_mistake_is_reported_at_once_with_its_line(tmp_path, command):
    soundfile.write(tmp_path / "in.wav", np.zeros((100, 2)), 44100)
    soundfile.write(tmp_path / "other.wav", np.zeros(100), 8000)
    (tmp_path / "kept.wav").write_text("precious")
    recording = (tmp_path / "in.wav").read_bytes()
    (tmp_path / "p.yaml").write_text("""\
version: 1
blok: 256
nodes:
  - {name: voice, type: file_source, path: in.wav}
  - {name: wide, type: fir, taps: [[1, 2, 3]]}
  - {name: second, type: file_source, path: other.wav}
  - {name: room, type: chanel}
  - {name: hiss, type: noise, snr_db: 20, sead: 1}
  - name: eq
    type: lms
    step: -1
    reference: voyce
  - {name: long, type: fir, taps: nowhere.txt}
  - {name: kept, type: file_sink, path: kept.wav}
  - {name: out, type: file_sink, path: ./in.wav}
schedule:
  - {at: 10, changes: {nobody: {gain: 1}}}
""")
    done = unsmear(command, "p.yaml", cwd=tmp_path)
    expected = [
        (2, "did you mean 'block'?"),
        (5, "3 columns but the input has 2 channels"),
        (6, "8000 Hz, but the pipeline's is 44100 Hz"),
        (7, "did you mean 'channel'?"),
        (8, "did you mean 'seed'?"),
        (11, "eq.step: -1 is out of range; use a value above 0"),
        (12, "did you mean 'voice'?"),
        (13, "there is no file"),
        (15, "which voice reads"),
        (17, "nobody: there is no such node"),
    ]
    lines = done.stderr.splitlines()
    assert (done.returncode, len(lines)) == (2, len(expected)), done.stderr
    for line, (number, words) in zip(lines, expected, strict=True):
        assert line.startswith(f"error: p.yaml:{number}: ")
        assert words in line
    assert (tmp_path / "kept.wav").read_text() == "precious"
    assert (tmp_path / "in.wav").read_bytes() == recording


BOMB = "a: &a [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{new}: &{new} [{','.join(['*' + old] * 9)}]\n"
    for old, new in zip("abcdefghijk", "bcdefghijkl", strict=True)
)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "expected keys"),
        ("- 1", "expected keys"),
        ("rate: 1\nnodes: [\n", "p.yaml:3: not valid YAML"),
        ("rate: 1\nrate: 2\n", "duplicate key"),
        ("rate: 1\nnodes:\n\t- a", "p.yaml:3: not valid YAML"),
        ("nodes: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("nodes: " + "[" * 3000, "nested too deeply"),
        ("version: 2\nnodes: []", "reads version 1, not 2"),
        ("nodes: 3", "is not a list"),
        ("rate: 8\nnodes: [3]", "is not a node"),
        ("rate: 8\nnodes: [{name: a}]", "type: is missing"),
        ("nodes: [{type: signal}]", "no source knows its rate"),
        ("rate: 8\nnodes: [{type: gain}]", "has nothing to read"),
        ("rate: 8\nnodes: [{type: signal}, {type: signal}]", "an earlier node has this name"),
        ("rate: 8\nnodes: [{type: signal}, {type: gain, input: gain}]", "does not come before"),
        ("rate: 8\nnodes: [{type: signal}, {type: gain, input: [a]}]", "there is no node a list"),
        ("rate: 8\nnodes: [{type: signal}, {type: gain, inptu: a}]", "did you mean 'input'?"),
        ("rate: 8\nnodes: [{type: signal}, {type: lms}]", "lms.reference: is missing"),
        ("rate: 8\nnodes: [{type: signal, name: 5}]", "is not a name"),
        ("rate: 8\nnodes: [{type: signal, duration: 3 weeks}]", "is not a duration"),
        ("rate: 8\nnodes: [{type: signal}]\nschedule: [{changes: {a: 1}}]", "at: is missing"),
        ("rate: 8\ncontrol: {endpoint: 'tcp://0.0.0.0:5570'}", "loopback"),
        ("rate: 8\ncontrol: {endpont: x}", "did you mean 'endpoint'?"),
        (BOMB + "rate: 8\nnodes: [{type: signal}, {type: fir, taps: *l}]", "is not a number"),
    ],
    ids=lambda value: value[:30],
)
def test_a_malformed_pipeline_gets_a_message(tmp_path, text, words):
    assert words in "\n".join(refusal(tmp_path, text))


def test_a_sink_cannot_reach_its_source_through_a_link(tmp_path):
    np.save(tmp_path / "in.npy", np.ones(4))
    (tmp_path / "link.npy").hardlink_to(tmp_path / "in.npy")
    nodes = "[{type: file_source, path: in.npy}, {type: file_sink, path: link.npy}]"
    assert "would overwrite" in refusal(tmp_path, f"rate: 8\nnodes: {nodes}")[0]


def test_a_bad_override_is_blamed_on_the_command_line(tmp_path):
    text = "rate: 8\nnodes: [{type: signal}, {type: gain, name: level}]"
    assert refusal(tmp_path, text, **{"level.gain": "x"})[0].startswith("--set level.gain: ")
    assert "did you mean 'level'?" in refusal(tmp_path, text, **{"levl.gain": 2})[0]


def stages_of(*nodes):
    plan = Pipeline(rate=8000, nodes=[SIGNAL, *nodes])._plan
    return [(stage.name, stage.nodes, stage.sends) for stage in plan.stages]


def test_stages_form_a_line_that_carries_only_what_is_still_needed():
    assert stages_of(
        {"name": "a", "type": "gain"},
        {"name": "tap", "type": "null_sink"},
        {"name": "b", "type": "gain", "stage": "pair"},
        {"name": "c", "type": "gain", "stage": "pair"},
        {"name": "eq", "type": "lms", "reference": "src"},
        {"name": "out", "type": "null_sink"},
    ) == [
        ("a", ("src", "a", "tap"), ("src", "tap")),
        ("pair", ("b", "c"), ("src", "c")),
        ("eq", ("eq", "out"), ()),
    ]


def test_only_neighbours_share_a_stage():
    nodes = [{"name": n, "type": "gain", "stage": s} for n, s in zip("abc", "xyx", strict=True)]
    with pytest.raises(InputError, match=r"c\.stage: .*only neighbours"):
        stages_of(*nodes)


def test_a_sink_cannot_overwrite_the_other_file_of_its_sigmf_source(tmp_path):
    with FileSink(path=tmp_path / "iq.sigmf-meta", rate=1000) as sink:
        sink.process([1j, 2])
    nodes = [
        {"type": "file_source", "path": tmp_path / "iq.sigmf-meta"},
        {"type": "file_sink", "path": tmp_path / "iq.sigmf-data"},
    ]
    with pytest.raises(InputError, match="would overwrite"):
        Pipeline(nodes=nodes)
