"""What the writers share."""

import json
import shutil
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path


def write_json(path, value):
    """A line for each key, so that it can be searched."""
    path.parent.mkdir(exist_ok=True)
    lines = [f"{json.dumps(key)}: {json.dumps(item)}" for key, item in value.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


@contextmanager
def in_copy():
    """For work whose own files are not kept."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(Path.cwd(), Path(scratch) / "files")
        with chdir(copy):
            yield
