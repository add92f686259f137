"""What a listener needs of levels, delays, filters and rounding, against theory and scipy."""

import numpy as np
import pytest
import soundfile
from scipy import signal

from fourier import dtft
from unsmear import InputError
from unsmear.nodes import Compressor, Delay, FileSink, Fir, Gain, Limiter, Loudness, Peq, Resample

RATE = 48000
TIME = np.arange(2 * RATE) / RATE
IMPULSE = np.eye(RATE, 1)[:, 0]


def sine(hertz, amplitude=1.0, phase=0.0):
    return amplitude * np.sin(2 * np.pi * hertz * TIME + phase)


def gain_db(node, hertz):
    return 20 * np.log10(np.abs(dtft(node.process(IMPULSE), hertz, RATE)))


@pytest.mark.parametrize("true_peak", [False, True])
@pytest.mark.parametrize("hertz", [20, 30, 32, 100])
def test_the_limiter_leaves_a_steady_note_clean(hertz, true_peak):
    y = Limiter(true_peak=true_peak).process(sine(hertz, 2) + sine(2 * hertz, 0.3, 1))[RATE:]
    power = np.abs(np.fft.rfft(y)) ** 2
    assert 10 * np.log10(np.delete(power, [hertz, 2 * hertz]).sum() / power.sum()) < -80


def test_true_peaks_stay_under_the_ceiling():
    noise = signal.lfilter(
        signal.firwin(201, 0.8), 1, np.random.default_rng(1).normal(size=len(TIME))
    )
    for x in (sine(RATE / 4, 1.2, np.pi / 4), noise):
        plain, true = (Limiter(ceiling_db=0, true_peak=each).process(x) for each in (False, True))
        peaks = [np.abs(signal.resample(y, 32 * len(y)))[9600:-9600].max() for y in (plain, true)]
        assert peaks[0] > 1.1 and 0.97 < peaks[1] < 1.012


@pytest.mark.parametrize(("level_db", "out_db"), [(-40, -37), (-20, -17.5625), (0, -12)])
def test_the_compressor_follows_its_curve_on_its_own_channels(level_db, out_db):
    x = np.tile(sine(1000, 10 ** (level_db / 20))[:, None], 2)
    y = Compressor(threshold_db=-20, ratio=4, knee_db=6, makeup_db=3, channels=["FR"]).process(x)
    assert 20 * np.log10(np.abs(y[RATE:, 1]).max()) == pytest.approx(out_db, abs=0.05)
    np.testing.assert_array_equal(y[:, 0], x[:, 0])


@pytest.mark.parametrize(("volume", "boost"), [(0, 0), (-10, 5), (-40, 10)])
def test_loudness_lifts_both_ends_as_the_volume_falls(volume, boost):
    expected = volume + np.array([boost, 0, boost])
    np.testing.assert_allclose(
        gain_db(Loudness(gain_db=volume), [5, 500, 20000]), expected, atol=0.05
    )


def test_each_channel_has_its_own_gain_and_delay():
    x = np.random.default_rng(2).normal(size=(500, 3))
    y = Gain(gain=[1, -1, 1], gain_db=[0, 20, 0], mute=[False, False, True]).process(x)
    np.testing.assert_allclose(y, x * [1, -10, 0])
    y = Delay(delay=[0, "1 ms", "0.11 ms"]).process(x)
    for channel, late in enumerate([0, 48, 5]):
        np.testing.assert_array_equal(y[late:, channel], x[: 500 - late, channel])
    with pytest.raises(InputError, match=r"delay: has 2 value\(s\) for 3"):
        Delay(delay=[1, 2]).process(x)


@pytest.mark.parametrize(
    ("delay", "samples", "top"), [(0.3, 0.3, 1500), (2.5, 2.5, 6000), ("0.7 ms", 33.6, 16000)]
)
def test_part_of_a_sample_keeps_the_gain_flat(delay, samples, top):
    hertz = np.linspace(20, 23900, 500)
    response = dtft(Delay(delay=delay, fractional=True).process(IMPULSE), hertz, RATE)
    np.testing.assert_allclose(np.abs(response), 1, atol=1e-5)
    late = -np.unwrap(np.angle(response)) / (2 * np.pi * hertz / RATE)
    np.testing.assert_allclose(late[hertz < top], samples, atol=0.003)


def test_the_linkwitz_transform_moves_a_sealed_boxs_corner():
    box = {"type": "highpass", "frequency": 80, "q": 1.2}
    moved = {**box, "type": "linkwitz_transform", "target_frequency": 30, "target_q": 0.5}
    hertz = np.geomspace(10, 5000, 50)
    expected = signal.freqs([1, 0, 0], [1, 30 / 0.5, 30**2], hertz)[1]
    np.testing.assert_allclose(
        gain_db(Peq(filters=[box, moved]), hertz), 20 * np.log10(abs(expected)), atol=0.01
    )


def test_butterworth_halves_are_scipys():
    for kind in ("lowpass", "highpass"):
        y = Peq(filters=[{"type": f"butterworth_{kind}", "frequency": 900, "order": 5}]).process(
            IMPULSE
        )
        expected = signal.sosfilt(signal.butter(5, 900, kind, fs=RATE, output="sos"), IMPULSE)
        np.testing.assert_allclose(y, expected, atol=1e-12)


@pytest.mark.parametrize(("count", "first", "step"), [(10, 15, 3), (31, 13, 1)])
def test_graphic_bands_have_their_gains_though_they_overlap(count, first, step):
    gains = np.random.default_rng(3).uniform(-6, 6, count)
    node = Peq(filters=[{"type": "graphic", "gains_db": gains.tolist()}])
    np.testing.assert_allclose(
        gain_db(node, 10 ** ((first + step * np.arange(count)) / 10)), gains, atol=0.05
    )


def test_dither_makes_the_error_white_and_steady_whatever_the_blocks(tmp_path):
    x, outputs = sine(1000, 0.4 / 32768), []
    for blocks in (1, 77):
        with FileSink(path=tmp_path / "out.wav", encoding="int16", dither=True) as sink:
            for block in np.array_split(x, blocks):
                sink.process(block)
        outputs.append(soundfile.read(tmp_path / "out.wav")[0])
    np.testing.assert_array_equal(*outputs)
    error = (outputs[0] - x) * 32768
    np.testing.assert_allclose(error.reshape(-1, 48).var(axis=0), 0.25, rtol=0.15)
    assert (power := np.abs(np.fft.rfft(error)) ** 2).max() < 16 * power.mean()
    with pytest.raises(InputError, match="dither: is for integer"):
        FileSink(path=tmp_path / "out.wav", dither=True).process(x)


@pytest.mark.parametrize("attenuation_db", [60, 125, 160])
def test_aliases_are_as_far_down_as_was_asked(attenuation_db):
    node = Resample(rate=RATE, output_rate=44100, attenuation_db=attenuation_db)
    node.process(IMPULSE[:9])
    response = np.abs(np.fft.rfft(node.taps, 2**21)) / 147
    hertz = np.fft.rfftfreq(2**21, 1 / (147 * RATE))
    assert 20 * np.log10(response[hertz >= 22050].max()) < -attenuation_db
    np.testing.assert_allclose(response[hertz < 19800], 1, atol=2e-3)


@pytest.mark.parametrize("name", ["harman_in_room_target.csv", "umik_calibration.txt"])
def test_a_table_of_levels_is_not_taken_for_taps(data, name):
    with pytest.raises(InputError, match=r"frequency and level.*--target-curve.*--calibration"):
        Fir(taps=data / "room" / name)
    assert Fir(taps={"path": data / "room" / name, "kind": "fir"}).taps.shape[1] == 2


def test_a_minidsp_list_and_an_irs_file_load(tmp_path):
    b, a = signal.butter(2, 0.1)
    values = zip(("b0", "b1", "b2", "a1", "a2"), [*b, *-a[1:]], strict=True)
    (tmp_path / "mini.txt").write_text("biquad1,\n" + ",\n".join(f"{k}={v}" for k, v in values))
    with pytest.warns(UserWarning, match="gives no rate"):
        y = Peq(path=tmp_path / "mini.txt").process(IMPULSE)
    np.testing.assert_allclose(y, signal.lfilter(b, a, IMPULSE), atol=1e-12)
    soundfile.write(tmp_path / "viper.irs", [0.5, 0.25], RATE, format="WAV")
    np.testing.assert_array_equal(Fir(taps=tmp_path / "viper.irs").taps, [0.5, 0.25])
