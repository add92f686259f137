"""The folders of the pinned releases."""

import json
from pathlib import Path

import pytest

HERE = Path(__file__).resolve().parent
RELEASES = sorted(path.parent for path in HERE.glob("*/release.json"))


def load(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def each_file(pattern):
    """Runs a test once for each such file of each release."""
    found = [(release, path) for release in RELEASES for path in sorted(release.glob(pattern))]
    assert found, f"no release has {pattern}"
    ids = [f"{release.name}-{path.stem}" for release, path in found]
    return pytest.mark.parametrize(("release", "path"), found, ids=ids)
