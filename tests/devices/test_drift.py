import numpy as np
import pytest

from unsmear.devices.drift_resampler import ClockBridge

RATE, BLOCK = 48000, 1024


def cross(ppm_at, seconds):
    """A tone on a drifting clock, into a buffer that an exact clock empties."""
    bridge, rng = ClockBridge(RATE, 1), np.random.default_rng(1)
    tone = np.sin(2 * np.pi * np.arange(BLOCK) / 64).astype(np.float32)[:, None]
    now, made, excesses, worst, last = 0.0, 0, [], 0.0, np.zeros(0)
    while now < seconds:
        excesses.append(made - now * RATE)
        late = rng.exponential(0.001 * RATE)  # the level is read when the thread wakes
        y = np.r_[last, bridge.process(tone, excesses[-1] - late)[:, 0]]
        made, last = made + len(y) - len(last), y[-2:]
        if now > 0.1:  # a tone obeys this recurrence; one lost sample breaks it by 0.1
            worst = max(worst, np.abs(y[2:] + y[:-2] - 2 * np.cos(np.pi / 32) * y[1:-1]).max())
        now += BLOCK / RATE / (1 + 1e-6 * ppm_at(now))
    return bridge, np.array(excesses) - 0.001 * RATE, worst


@pytest.mark.parametrize("ppm", [500, -500])
def test_500_ppm_is_found_and_held_without_a_slip(ppm):
    bridge, excesses, worst = cross(lambda now: ppm, 120)
    assert bridge.ppm == pytest.approx(ppm, abs=10)
    assert np.abs(excesses).max() < 64
    assert np.abs(excesses[-1000:]).max() < 8
    assert worst < 1e-4


def test_ten_minutes_fast_then_slow_keep_the_latency_and_make_no_click():
    bridge, excesses, worst = cross(lambda now: 100 if now < 300 else -100, 600)
    assert bridge.ppm == pytest.approx(-100, abs=10)
    assert np.abs(excesses).max() < 64
    assert worst < 1e-4


def test_the_stated_delay_is_the_measured_one():
    bridge, x = ClockBridge(RATE, 2), np.zeros((2000, 2), np.float32)
    x[500] = 1
    assert abs(bridge.process(x, 0)[:, 1].argmax() - 500 - bridge.delay) <= 2
