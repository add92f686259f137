import numpy as np
import pytest
import soundfile

from unsmear import InputError
from unsmear.nodes import Fir


def test_a_list_of_files_of_any_lengths_filters_a_channel_each(tmp_path):
    rng = np.random.default_rng(0)
    left, right, x = rng.normal(size=900), np.array([1, -0.5]), rng.normal(size=(2000, 2))
    soundfile.write(tmp_path / "left.wav", left, 48000, "DOUBLE")
    np.savetxt(tmp_path / "right.txt", right)
    y = Fir(taps=[str(tmp_path / "left.wav"), tmp_path / "right.txt"]).process(x)
    for channel, taps in enumerate((left, right)):
        np.testing.assert_allclose(
            y[:, channel], np.convolve(x[:, channel], taps)[:2000], atol=1e-9
        )
    with pytest.raises(InputError, match=r"no file .*gone\.wav"):
        Fir(taps=[tmp_path / "left.wav", "gone.wav"])
    with pytest.raises(InputError, match="not a file name"):
        Fir(taps=[tmp_path / "left.wav", 1])


def test_files_at_different_rates_keep_their_timing(tmp_path):
    for rate in (48000, 24000):
        soundfile.write(tmp_path / f"{rate}.wav", np.eye(1, 1000, rate // 100)[0], rate, "FLOAT")
    with pytest.warns(UserWarning, match="24000.wav was converted"):
        taps = Fir(taps=[tmp_path / "48000.wav", tmp_path / "24000.wav"]).get()["taps"]
    assert taps.argmax(axis=0).tolist() == [480, 480]
