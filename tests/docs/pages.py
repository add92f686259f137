"""The manual's pages, and the blocks and commands in them."""

import re
import shlex
from typing import NamedTuple

from running import ROOT

PAGES = {
    path.name: path for path in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*/*.md"))]
}
FENCE = re.compile(r"(?:Save this as `(\S+)`:\s+)?^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)


class Block(NamedTuple):
    file: str
    language: str
    text: str


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks_of(page):
    return [Block(*found) for found in FENCE.findall(text_of(page))]


def prose_of(page):
    return FENCE.sub("", text_of(page))


def lines_of(block):
    """A shell block's commands, each on one line and without its comment."""
    joined = re.sub(r"\s*\\\n\s*|(?<=\|)\n\s*", " ", block.text)
    return [line for raw in joined.splitlines() if (line := re.sub(r"(^|\s+)# .*", "", raw))]


def steps_of(block):
    """What is run, or excused, as one."""
    return lines_of(block) if block.language == "sh" else [block.text]


def unsmear_commands(line):
    """The arguments of each `unsmear` in a line of shell."""
    found = re.findall(r"(?:^|[|;&] *)(?:\w+=\S+ +)*unsmear ([^|;&>]*)", line)
    return [shlex.split(words) for words in found]
