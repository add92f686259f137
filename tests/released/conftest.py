import shutil

import pytest

from released.releases import RELEASES


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def in_copy(release, tmp_path, monkeypatch):
    """Work in a copy of the release's files, since opening some of them writes to them."""
    monkeypatch.chdir(shutil.copytree(release / "files", tmp_path / "files"))
    monkeypatch.delenv("UNSMEAR_KEY", raising=False)
