"""A release's folder is as it was written."""

import hashlib

from released.releases import RELEASES, load


def test_there_is_a_release():
    assert RELEASES


def test_no_file_is_missing_or_edited(release):
    for name, digest in load(release / "release.json")["files"].items():
        assert hashlib.sha256((release / name).read_bytes()).hexdigest() == digest, name
