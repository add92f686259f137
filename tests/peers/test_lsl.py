import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from running import unsmear

PIPELINE = """
version: 1
precision: double
nodes:
  - {type: lsl_source, stream: raw, duration: 1000}
  - {type: fir, taps: [0.5, 0.5]}
  - {type: lsl_sink, stream: filtered, wait: 30}
"""


@pytest.fixture
def env(tmp_path):
    """Discovery stays on loopback, and in a session of this test's own."""
    (tmp_path / "lsl.cfg").write_text(
        "[ports]\nIPv6 = disable\n[multicast]\nResolveScope = machine\nListenAddress = 127.0.0.1\n"
        f"[lab]\nKnownPeers = {{127.0.0.1}}\nSessionID = {os.getpid()}\n[log]\nlevel = -3\n"
    )
    (tmp_path / "lsl.yaml").write_text(PIPELINE)
    return {**os.environ, "LSLAPICFG": str(tmp_path / "lsl.cfg")}


def test_a_real_outlet_is_filtered_into_a_real_inlet(tmp_path, env):
    np.save(tmp_path / "x.npy", x := np.random.default_rng(1).normal(size=(1000, 2)))
    words = [sys.executable, Path(__file__).with_name("lsl_peer.py"), "x.npy", "y.npy"]
    with subprocess.Popen(words, cwd=tmp_path, env=env, stdout=subprocess.PIPE, text=True) as peer:
        try:
            assert peer.stdout.readline() == "ready\n"
            done = unsmear("run", "lsl.yaml", cwd=tmp_path, env=env)
            assert done.returncode == 0, done.stderr
            assert peer.communicate(timeout=60)[0] == "250.0 ['C3', 'C4'] microvolts\n"
        finally:
            peer.kill()
    np.testing.assert_allclose(np.load(tmp_path / "y.npy")[1:], (x[1:] + x[:-1]) / 2)


def test_a_missing_stream_is_named(tmp_path, env):
    done = unsmear("run", "lsl.yaml", cwd=tmp_path, env=env)
    assert done.returncode == 2 and "no LSL stream has the name 'raw'" in done.stderr
