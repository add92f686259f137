"""Every name that a release exported is there, and takes the same calls."""

from importlib import import_module

import pytest

import unsmear
from released import storing
from released.releases import each_file, load
from released.results import lost_keys
from released.signatures import broken_calls, parameters_of
from released.sockets import ANY_PORT
from unsmear.nodes import custom

pytestmark = pytest.mark.usefixtures("in_copy")


def changes(thing, pinned, where):
    if "parameters" in pinned:
        for text in broken_calls(pinned["parameters"], parameters_of(thing)):
            yield f"{where}: {text}"
    for name, member in pinned.get("members", {}).items():
        if hasattr(thing, name):
            yield from changes(getattr(thing, name), member, f"{where}.{name}")
        else:
            yield f"{where}.{name} has gone"
    bases = {base.__name__ for base in getattr(thing, "__mro__", ())}
    for base in set(pinned.get("bases", ())) - bases:
        yield f"{where} is no longer a {base}"


def test_modules_keep_their_names(release):
    for name, pinned in load(release / "surface/python.json").items():
        module = import_module(name)
        assert set(pinned["exported"]) <= set(getattr(module, "__all__", ()))
        assert list(changes(module, pinned, name)) == []


def test_objects_keep_their_attributes(release):
    stream, nodes = custom.Stream(8000), [{"type": "signal"}, {"type": "null_sink"}]
    ports = custom.Ports(stream, (), stream)
    control = {"endpoint": ANY_PORT}
    pipeline = unsmear.Pipeline(
        rate=8000, placement="inline", realtime=True, control=control, nodes=nodes
    )
    with (
        pipeline.start() as run,
        unsmear.Client(run.endpoint) as client,
        unsmear.Receiver(ANY_PORT, bind=True, dtype="float32") as receiver,
        unsmear.Sender(ANY_PORT, bind=True, pattern="pub") as sender,
    ):
        objects = {"run": run, "client": client, "receiver": receiver, "sender": sender}
        objects |= {"stream": stream, "ports": ports}
        objects["engine"] = custom.Engine(custom.Settings(), ports)
        for name, pinned in load(release / "surface/objects.json").items():
            assert list(changes(objects[name], pinned, name)) == []


@each_file("designers/*.json")
def test_a_designer_returns_the_same_kind_of_result(release, path):
    pinned = storing.read(path)
    result = getattr(unsmear.design, pinned["designer"])(*pinned["args"], **pinned["keywords"])
    assert list(changes(result, pinned, path.stem)) == []
    assert lost_keys(pinned["figures"], result.figures()) == []
    if pinned["settings"]:
        assert lost_keys(pinned["settings"], result.settings()) == []
