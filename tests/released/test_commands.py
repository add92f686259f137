"""Commands keep their flags and the keys that they print; nodes keep their settings."""

import json

import pytest

from released.command import unsmear
from released.help_pages import read_help
from released.releases import each_file, load
from released.results import lost_keys
from released.schemas import essence, narrowings


def changes(old, new):
    for name, was in old["flags"].items():
        if name not in new["flags"]:
            yield f"{name} has gone"
        elif new["flags"][name]["takes_value"] != was["takes_value"]:
            yield f"{name} has gained or lost its value"
    for name, now in new["flags"].items():
        if now["required"] and not old["flags"].get(name, {}).get("required"):
            yield f"{name} is now required"
    if new["arguments"] < old["arguments"] or new["required_arguments"] > old["required_arguments"]:
        yield "its arguments have changed"
    for name in set(old["commands"]) - set(new["commands"]):
        yield f"{name} has gone"


def test_commands_keep_their_flags(release):
    assert [
        f"{command}: {text}"
        for command, pinned in load(release / "surface/commands.json").items()
        for text in changes(pinned, read_help(command.split()[1:]))
    ] == []


def test_nodes_keep_their_settings(release):
    schemas, pinned = json.loads(unsmear("nodes", "--json")), load(release / "surface/nodes.json")
    assert pinned.keys() <= schemas.keys()
    assert [
        text for name in pinned for text in narrowings(pinned[name], essence(schemas[name]), name)
    ] == []


@each_file("printed/*.json")
@pytest.mark.usefixtures("in_copy")
def test_json_output_keeps_its_keys(release, path):
    pinned = load(path)
    assert lost_keys(pinned["keys"], json.loads(unsmear(*pinned["words"], "--json"))) == []
