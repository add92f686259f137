"""Two more JACK clients: one plays noise into a stream, and one records what goes in and out."""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np

_PLAYER = """
import sys, numpy, sounddevice
rng = numpy.random.default_rng(1)
def play(out, *_):
    out[:] = rng.uniform(-0.25, 0.25, out.shape)
with sounddevice.OutputStream(device="system", channels=1, callback=play):
    print(flush=True)
    sys.stdin.read()
"""
_RECORDER = """
import sys, numpy, sounddevice
blocks = []
def keep(x, *_):
    blocks.append(x.copy())
with sounddevice.InputStream(device="system", channels=2, callback=keep):
    print(flush=True)
    sys.stdin.readline()
    del blocks[:]
    print(flush=True)
    sys.stdin.read()
numpy.save(sys.argv[1], numpy.concatenate(blocks[2:]))
"""


def _ports(env):
    listed = subprocess.run(["jack_lsp"], env=env, capture_output=True, text=True, check=True)
    return [port for port in listed.stdout.splitlines() if not port.startswith("system:")]


@contextmanager
def _client(env, code, *arguments):
    before = _ports(env)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code, *arguments], env=env, **pipes) as client:
        assert client.stdout.readline()
        yield client, [port for port in _ports(env) if port not in before]


@contextmanager
def probing(env, path):
    """For the server's only client so far. Saves its first input and output to `path`."""
    heard, played = (next(p for p in _ports(env) if f":{side}_" in p) for side in ("in", "out"))
    with _client(env, _PLAYER) as (_, (noise,)), _client(env, _RECORDER, path) as (recorder, ins):
        for pair in ((noise, heard), (noise, ins[0]), (played, ins[1])):
            subprocess.run(["jack_connect", *pair], env=env, check=True)
        recorder.stdin.write(b"\n")
        recorder.stdin.flush()
        assert recorder.stdout.readline()
        yield


def round_trip(path):
    """In samples, from the peak of the cross-correlation."""
    x, y = np.fft.rfft(np.load(path).T)
    return int(np.abs(np.fft.irfft(y * x.conj())).argmax())
