import numpy as np
import pytest
import soundfile

from unsmear import InputError
from unsmear.formats.signals.file_types import open_signal

X = np.random.default_rng(1).integers(-9000, 9000, (30000, 2)) / 32768


def whole(path):
    with open_signal(path) as reader:
        end = reader.read(reader.length - 50, 50, np.dtype(float))
        x = reader.read(0, reader.length, np.dtype(float))
    np.testing.assert_allclose(x[-50:], end, atol=1e-6)
    return x


def test_flac_from_a_pipe_is_read_whole(tmp_path):
    soundfile.write(path := tmp_path / "piped.flac", X, 8000)
    stored = bytearray(path.read_bytes())
    stored[21] &= 0xF0  # an encoder that cannot seek leaves the length and the checksum at 0
    stored[22:42] = bytes(20)
    path.write_bytes(stored)
    np.testing.assert_array_equal(whole(path), X)


def test_chained_ogg_is_read_whole(tmp_path):
    parts = [tmp_path / f"{n}.ogg" for n in range(3)]
    for part, count, rate in zip(parts, (30000, 7001, 100), (8000, 8000, 16000), strict=True):
        soundfile.write(part, X[:count], rate)
    (path := tmp_path / "all.ogg").write_bytes(b"".join(p.read_bytes() for p in parts[:2]))
    np.testing.assert_array_equal(whole(path), np.vstack([soundfile.read(p)[0] for p in parts[:2]]))
    path.write_bytes(b"".join(part.read_bytes() for part in parts))
    with pytest.raises(InputError, match="unlike rates"):
        open_signal(path)
