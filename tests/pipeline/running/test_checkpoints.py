import numpy as np
import pytest

from unsmear import Pipeline
from unsmear.formats.frame import Frame
from unsmear.pipeline.running.stage import Stage
from unsmear.runtime.messages import pack, unpack

NOISE = {"name": "src", "type": "signal", "kind": "pink"}  # unseeded: the checkpoint has its key
ROOM = {"name": "room", "type": "fir", "taps": [0.9, -0.4, 0.2]}
LEARNS = {"input": "src", "reference": "room", "length": 4}
LINES = {
    "rates": [NOISE, {"type": "decimate", "factor": 4}, {"type": "interpolate", "factor": 4}],
    "levels": [NOISE, {"type": "noise", "snr_db": 10}, {"type": "limiter"}, {"type": "meter"}],
    "lms": [NOISE, ROOM, {"type": "lms", **LEARNS}],
    "fdaf": [NOISE, ROOM, {"type": "fdaf", **LEARNS, "length": 64}],
}


def built(nodes):
    plan = Pipeline(rate=8000, nodes=nodes, realtime=True, placement="inline")._plan
    stage = Stage(lambda *_, **__: None)
    spec = plan.stage_spec(plan.stages[0], plan.settings)
    stage.build({**spec, "restartable": True, "sends": [*plan.nodes]})
    return stage


def output(stage, position, count):
    stage._pass_on(iter([frame := Frame(position, count)]))
    return [*frame.signals.values()][-1]


def restarted(nodes, checkpoint, changed=None):
    stage = built(nodes)
    stage.resume(unpack(pack(checkpoint)), changed or {}, reached=0, end=None, finished=None)
    return stage


@pytest.mark.parametrize("nodes", LINES.values(), ids=LINES)
def test_a_stage_carries_on_exactly_from_a_checkpoint_that_has_travelled(nodes):
    old = built(nodes)
    output(old, 0, 1001)
    new = restarted(nodes, old.checkpoint())
    np.testing.assert_array_equal(output(new, 1001, 500), output(old, 1001, 500))


@pytest.mark.parametrize(("key", "kept"), [("step", True), ("taps", False), ("reset", False)])
def test_a_change_since_the_checkpoint_has_its_effect_on_the_taps(key, kept):
    old = built(nodes := [NOISE, ROOM, {"name": "eq", "type": "lms", **LEARNS}])
    output(old, 0, 1001)
    learnt, taps = old.get("eq")["taps"], restarted(nodes, old.checkpoint(), {"eq": [key]})
    untaught = built(nodes).get("eq")["taps"]
    assert abs(learnt - untaught).max() > 0.05
    np.testing.assert_array_equal(taps.get("eq")["taps"], learnt if kept else untaught)
