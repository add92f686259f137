"""Running the `unsmear` command."""

import io
import subprocess
import sys
from contextlib import redirect_stdout
from functools import cache
from importlib.metadata import entry_points
from unittest.mock import patch

# These start processes and take over signals.
_IN_A_PROCESS = ("run", "sweep")


def unsmear(*words):
    """Its standard output, once it has succeeded."""
    if words[0] in _IN_A_PROCESS and "--help" not in words:
        line = [sys.executable, "-m", "unsmear", *words]
        done = subprocess.run(line, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stderr
        return done.stdout
    with patch.object(sys, "argv", ["unsmear", *words]), redirect_stdout(io.StringIO()) as output:
        try:
            _main()()
        except SystemExit as end:
            assert not end.code, f"unsmear {' '.join(words)} exited with {end.code}"
    return output.getvalue()


@cache
def _main():
    return entry_points(group="console_scripts")["unsmear"].load()
