"""What a command takes, as its `--help` tells it."""

import re

from released.command import unsmear


def read_help(words):
    text = unsmear(*words, "--help")
    flags = {}
    for entry in re.findall(r"^  -.*(?:\n {3,}.*)*", text, re.M):
        spelling = re.split(r"\s{2,}", entry.strip())[0]
        names = re.findall(r"(?<![^\s,])--?[\w-]+", spelling)
        takes_value = bool(set(re.split(r"[\s,/]+", spelling)) - set(names))
        facts = {"takes_value": takes_value, "required": "required]" in entry}
        flags.update(dict.fromkeys(names, facts))
    arguments = _entries(text, "Arguments|positional arguments")
    is_argparse = text.startswith("usage:")
    return {
        "flags": flags,
        "arguments": len(arguments),
        # Those of a designer are pinned from its schema.
        "required_arguments": 0 if is_argparse else sum("required]" in a for a in arguments),
        "commands": [entry.split()[0] for entry in _entries(text, "Commands|Methods")],
    }


def _entries(text, title):
    section = re.search(rf"^(?:{title}):\n((?: .*\n?)*)", text, re.M)
    return re.findall(r"^  \S.*(?:\n {3,}.*)*", section[1], re.M) if section else []
