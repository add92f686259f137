"""WAV files in every form, against scipy.io.wavfile."""

import warnings

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from unsmear.errors import InputError
from unsmear.formats.signals.file_types import open_signal

RAMP = np.arange(-200, 200, dtype=np.int16).reshape(-1, 2) * 100


def read(path):
    with open_signal(path) as reader:
        half, double = reader.length // 2, np.dtype(float)
        late, early = reader.read(half, reader.length - half, double), reader.read(0, half, double)
        return np.concatenate([early, late]), reader.rate, " ".join(reader.notices)


def by_scipy(path):
    with warnings.catch_warnings(action="ignore"):
        rate, x = wavfile.read(path)
    if x.dtype.kind != "f":
        x = x / 2.0 ** (8 * x.itemsize - 1) - (x.dtype.kind == "u")
    return x.reshape(len(x), -1), rate


def test_every_sample_file(data):
    paths = sorted((data / "wav_formats").glob("*.wav"))
    assert len(paths) >= 24
    for path in paths:
        if path.stem.endswith(("no-data", "incomplete-chunk")):
            with pytest.raises(InputError, match="cut short: it ends in its header"):
                open_signal(path)
            continue
        x, rate, notices = read(path)
        if "ulaw" in path.name:  # scipy refuses it; G.711 gives the values
            codes = ~np.frombuffer(path.read_bytes().partition(b"data")[2][4:13], np.uint8)
            size = ((((codes & 15).astype(int) << 3) + 132) << (codes >> 4 & 7)) - 132
            expected = np.where(codes & 128, -size, size)[:, None] / 32768, 8000
        else:  # the inconsistent file is its neighbour with one field spoilt
            expected = by_scipy(str(path).replace("-inconsistent", ""))
        assert np.array_equal(x, expected[0]), path.name
        assert rate == expected[1]
        word = {"eof": "truncated", "inconsistent": "inconsistent"}.get(path.stem.split("-")[-1])
        assert word in notices if word else not notices, path.name


def test_a_file_cut_anywhere_gives_its_whole_samples_or_the_cause(tmp_path):
    wavfile.write(path := tmp_path / "a.wav", 8000, RAMP)
    whole = path.read_bytes()
    for size in range(4, 70):
        path.write_bytes(whole[:size])
        if size < 48:
            with pytest.raises(InputError, match="cut short"):
                open_signal(path)
        else:
            x, _, notices = read(path)
            assert np.array_equal(x * 32768, RAMP[: (size - 44) // 4])
            assert "truncated" in notices


@pytest.mark.parametrize("size", [bytes(4), b"\xff" * 4])
def test_a_header_that_was_never_filled_in(tmp_path, size):
    wavfile.write(path := tmp_path / "a.wav", 8000, RAMP)
    path.write_bytes(path.read_bytes()[:40] + size + RAMP.tobytes())
    x, _, notices = read(path)
    assert np.array_equal(x * 32768, RAMP)
    assert "never finished" in notices


def test_a_chunk_after_no_samples_is_not_taken_for_samples(tmp_path):
    wavfile.write(path := tmp_path / "a.wav", 8000, RAMP[:0])
    path.write_bytes(path.read_bytes() + b"LIST\4\0\0\0INFO")
    with pytest.raises(InputError, match="empty"):
        open_signal(path)


def test_64_bit_integers_and_flac_under_the_wrong_name(tmp_path):
    wavfile.write(path := tmp_path / "a.wav", 8000, RAMP.astype(np.int64) << 48)
    assert np.array_equal(read(path)[0] * 32768, RAMP)
    soundfile.write(path, RAMP, 8000, format="FLAC")
    assert np.array_equal(read(path)[0] * 32768, RAMP)
