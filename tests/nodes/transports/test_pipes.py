"""`stdin_source` and `stdout_sink`, in real pipes."""

import json
import os
import shlex
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile

from running import COMMAND, PATIENCE, ROOT, command, write_pipeline
from unsmear import Pipeline

RUN = f"{shlex.join(COMMAND)} run"


def shell(line, folder):
    words = ["bash", "-o", "pipefail", "-c", line]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return done


@contextmanager
def standing_in(descriptor, other):
    saved = os.dup(descriptor)
    os.dup2(other, descriptor)
    try:
        yield
    finally:
        os.dup2(saved, descriptor)
        os.close(saved)


def inline(folder, *nodes):
    return write_pipeline(folder, nodes, rate=8000, placement="inline")


def test_the_shipped_pipeline_sits_between_sox_and_ffmpeg(tmp_path):
    x = np.random.default_rng(0).uniform(-0.5, 0.5, (100_001, 2))
    soundfile.write(tmp_path / "in.wav", x + 0.25 * np.r_[x[:1] * 0, x[:-1]], 48000, "PCM_16")
    done = shell(
        f"sox in.wav -t s16 - | {RUN} {shlex.quote(str(ROOT))}/pipelines/pipe.yaml -q --json | "
        "ffmpeg -v error -f s16le -ar 48000 -ac 2 -i - out.flac",
        tmp_path,
    )
    assert json.loads(done.stderr)["position"] == len(x)
    np.testing.assert_allclose(soundfile.read(tmp_path / "out.flac")[0], x, atol=6e-4)


def test_24_bits_pass_unchanged_from_ffmpeg_to_sox_inline(tmp_path):
    x = np.random.default_rng(1).integers(-(2**23), 2**23, (20_000, 3)) / 2**23
    soundfile.write(tmp_path / "in.wav", x, 8000, "PCM_24")
    source = {"type": "stdin_source", "dtype": "int24", "channels": 3}
    inline(tmp_path, source, {"type": "stdout_sink", "dtype": "int32"})
    shell(
        f"ffmpeg -v error -i in.wav -f s24le - | {RUN} pipeline.yaml | "
        "sox -t s32 -r 8000 -c 3 - out.wav",
        tmp_path,
    )
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out.wav")[0], x)


def test_a_torn_sample_and_clipping_are_reported(tmp_path):
    (tmp_path / "in").write_bytes(np.float32([0.5, 2, -3]).tobytes() + b"xy")
    path = inline(tmp_path, {"type": "stdin_source"}, {"type": "stdout_sink", "dtype": "uint8"})
    with (
        (tmp_path / "in").open() as source,
        (tmp_path / "out").open("w") as sink,
        standing_in(0, source.fileno()),
        standing_in(1, sink.fileno()),
    ):
        done = command("run", path)
    assert (done.returncode, done.stdout) == (0, "")
    assert (tmp_path / "out").read_bytes() == bytes([192, 255, 0])
    for words in ("partway through a sample", "torn_bytes 2", "clipped 2"):
        assert words in done.stderr


def test_control_answers_while_nothing_is_written(tmp_path):
    reading, writing = os.pipe()
    path = inline(tmp_path, {"type": "stdin_source"}, {"type": "gain"})
    with standing_in(0, reading), Pipeline.load(path).start() as run:
        assert run.set({"gain": {"gain": 2}})["at"] == 0
        assert run.stop()["position"] == 0
    os.close(reading)
    os.close(writing)


@pytest.mark.parametrize(
    ("descriptor", "types"), [(0, ["stdin_source", "null_sink"]), (1, ["signal", "stdout_sink"])]
)
def test_a_terminal_is_refused(descriptor, types, tmp_path):
    ends = os.openpty()
    with standing_in(descriptor, ends[1]):
        done = command("run", inline(tmp_path, *({"type": name} for name in types)))
    for end in ends:
        os.close(end)
    assert done.returncode == 2
    assert "is a terminal; pipe" in done.stderr


@pytest.mark.parametrize(
    ("sinks", "words"),
    [
        ([{"rate": 44100}], "put a `resample` before"),
        ([{"channels": 2}], "put a `mix` before"),
        ([{"dtype": "int16"}], "use complex64"),
    ],
)
def test_a_sink_that_does_not_fit_is_refused(sinks, words, tmp_path):
    source = {"type": "stdin_source", "dtype": "complex64"}
    done = command("run", inline(tmp_path, source, *({"type": "stdout_sink", **s} for s in sinks)))
    assert (done.returncode, words in done.stderr) == (2, True)
