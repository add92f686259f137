import itertools

import numpy as np
import pytest
import soundfile
from scipy import signal

from unsmear import design
from unsmear.errors import InputError

RATE = 44100
SPEAKER = {"rate": RATE, "band": (100, 5000)}
THIRDS = 1000 * 2 ** (np.arange(-10, 8) / 3)
HERTZ = np.fft.rfftfreq(2**18, 1 / RATE)


@pytest.fixture(scope="module")
def cabinet(data):
    return soundfile.read(data / "ir_speaker/tuna_guitar_cabinet.wav")[0][:, 0]


@pytest.fixture(scope="module")
def room(data):
    return soundfile.read(data / "ir_room/living_room.wav")[0]


def gain_db(taps):
    return 20 * np.log10(abs(np.fft.rfft(taps, 2**18)) + 1e-30)


def thirds_db(channel, taps=(1,)):
    power = 10 ** (gain_db(signal.fftconvolve(channel, taps)) / 10)
    bands = [
        (centre / 2 ** (1 / 6) <= HERTZ) & (centre * 2 ** (1 / 6) > HERTZ) for centre in THIRDS
    ]
    return 10 * np.log10([power[band].mean() for band in bands])


@pytest.mark.parametrize("latency", [0, 5000])
@pytest.mark.parametrize(
    "options", [{}, {"minimum_phase": True}, {"smoothing": 1 / 6, "max_boost_db": 12}]
)
def test_cabinet_is_flat_in_the_band_and_untouched_outside(cabinet, latency, options):
    channel = np.pad(cabinet, (latency, 0))
    result = design.inverse(channel, 2048, **SPEAKER, **options)
    assert abs(thirds_db(channel, result.taps) - thirds_db(channel).mean()).max() < 1
    assert abs(gain_db(result.taps)[(HERTZ < 50) | (HERTZ > 9000)]).max() < 0.2
    assert abs(np.argmax(abs(signal.fftconvolve(channel, result.taps))) - result.delay) <= 3


def test_a_room_is_undone_in_phase_too(room):
    result = design.inverse(room, 8192, **SPEAKER)
    combined = np.roll(signal.fftconvolve(room, result.taps), -result.delay)
    hertz = np.fft.rfftfreq(len(combined), 1 / RATE)
    inside = np.fft.rfft(combined)[(hertz >= 100) & (hertz <= 5000)] / 10 ** (result.level_db / 20)
    assert np.mean(abs(inside - 1) ** 2) == pytest.approx(result.error, rel=0.1)
    assert result.error < 0.01


@pytest.mark.parametrize("limit", [0, 6])
def test_boost_is_limited_where_it_is_not_by_turning_everything_down(room, limit):
    gain = gain_db(design.inverse(room[:8000], 2048, max_boost_db=limit, **SPEAKER).taps)
    assert limit - 0.1 < gain.max() <= limit
    assert abs(gain[HERTZ > 9000]).max() < 0.2


def test_the_measurements_scale_does_not_matter(cabinet):
    volts, counts = (design.inverse(cabinet * scale, 512, **SPEAKER) for scale in (1, 30_000))
    assert counts.taps == pytest.approx(volts.taps, abs=1e-6)


def test_follows_a_curve_given_in_absolute_levels(cabinet):
    result = design.inverse(cabinet, 2048, target_curve=[(50, 80), (12800, 72)], **SPEAKER)
    assert np.ptp(thirds_db(cabinet, result.taps) + np.log2(THIRDS)) < 0.6


def test_smoothing_leaves_a_narrow_notch_alone():
    notch = signal.lfilter(*signal.iirnotch(2000, 40, RATE), np.eye(1, 4000)[0])
    notch[0] += 0.3
    sharp, smooth = (design.inverse(notch, 4096, smoothing=s, **SPEAKER) for s in (None, 1 / 3))
    assert gain_db(smooth.taps).max() < 1.5 < 10 < gain_db(sharp.taps).max()


def test_minimum_phase_has_its_zeros_inside_and_no_delay():
    result = design.inverse([-0.5, 1], 24, minimum_phase=True)
    assert result.taps / result.taps[0] == pytest.approx(0.5 ** np.arange(24), abs=1e-4)


def test_positions_are_aligned_and_only_what_they_share_is_corrected(cabinet):
    alone = design.inverse(cabinet, 1024, 300, **SPEAKER)
    later = design.inverse(cabinet, 1024, 300, positions=[np.pad(cabinet / 9, (777, 0))], **SPEAKER)
    assert later.taps == pytest.approx(alone.taps, abs=1e-6)
    # These two combs' powers add up to a constant.
    combs = [signal.fftconvolve(cabinet, [1] + [0] * 199 + [sign * 0.7]) for sign in (1, -1)]
    both = design.inverse(combs[0], 2048, positions=combs[1:], minimum_phase=True, **SPEAKER)
    assert np.ptp(thirds_db(cabinet, both.taps)) < 1


def test_a_complex_channel_is_corrected_on_one_side_only():
    channel = [1, 0.6j, 0.2]
    result = design.inverse(channel, 256, rate=1000, band=(-300, -100))
    hertz = np.fft.fftfreq(4096, 1 / 1000)
    response = np.fft.fft(result.taps, 4096)
    combined = abs(response * np.fft.fft(channel, 4096))[(hertz > -295) & (hertz < -105)]
    assert np.ptp(combined) < 0.03 * combined.mean()
    assert abs(response[hertz > 0]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("length", "delay", "minimum_phase"),
    list(itertools.product([1, 64], [None, 0, "center"], [False, True])),
)
def test_every_option_at_once_gives_a_bounded_filter(cabinet, length, delay, minimum_phase):
    result = design.inverse(
        cabinet, length, delay, [1, 0.3], 1e-3, **SPEAKER, max_boost_db=6, smoothing=1 / 3,
        target_curve=[(100, 3), (5000, 0)], minimum_phase=minimum_phase, positions=[[1, 1]],
    )  # fmt: skip
    assert result.taps.shape == (length,)
    assert -3 < gain_db(result.taps).max() <= 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (100, 5000)}, "rate: is missing"),
        ({"band": (5000, 100), "rate": RATE}, "lower edge first"),
        ({"band": (100, 30_000), "rate": RATE}, "22050"),
        ({"max_boost_db": -1}, "max_boost_db"),
        ({"smoothing": np.nan}, "smoothing"),
        ({"target_curve": [(200, 0), (100, 1)], "rate": RATE}, "rising"),
        ({"target_curve": [1, 2, 3], "rate": RATE}, "pairs"),
        ({"max_boost_db": 6, "delay": 17}, "at most 15"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        design.inverse([1, 0.5, 0.2], 16, **options)
