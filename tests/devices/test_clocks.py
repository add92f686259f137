"""Latency, stalls and drift: the callback and both ends of its rings, on a simulated clock."""

import numpy as np
import pytest

from unsmear.devices.callback import Callback
from unsmear.devices.capture import BridgedCapture, Capture
from unsmear.devices.playback import BridgedPlayback, Pacer, Playback
from unsmear.devices.rings import Rings, Route

RATE, BLOCK, FADE = 48000, 256, 480
STALL = 19  # blocks in 100 ms
# The steepest slope of `tone`, and of a fade from one of its peaks to the other.
SMOOTH = 0.5 * 2 * np.pi * 100 / RATE + 1 / FADE


def tone(position, count=BLOCK):
    n = np.arange(position, position + count)[:, None]
    return (0.5 * np.sin(2 * np.pi * 100 / RATE * n)).astype(np.float32)


class Device:
    def __init__(self, folder, target, **more):
        self.rings = Rings(Route("it", "", RATE, BLOCK, target, path=str(folder / "0"), **more))
        self.counts, self.now, self._played = self.rings.counts, 0, []
        self._callback = Callback(self.rings, self.clock)

    def clock(self):
        return self.now

    def tick(self, heard=None, at=None):
        """`at` counts blocks."""
        self.now = round((len(self._played) + 1 if at is None else at) * BLOCK / RATE * 1e9)
        outputs = self.rings.route.outputs
        self._played.append(np.ones((BLOCK, max(outputs)), np.float32) if outputs else None)
        self._callback(heard, self._played[-1])

    @property
    def played(self):
        return np.concatenate(self._played)


@pytest.mark.parametrize("stall", [STALL, 10 * STALL])
@pytest.mark.parametrize("blocks", [1, 3])
def test_duplex_latency_is_its_target_to_the_sample_after_ten_stalls(tmp_path, blocks, stall):
    target, period = blocks * BLOCK, stall + 20
    device = Device(tmp_path, target, inputs=(2,), outputs=(3,))
    capture, playback = Capture(device.rings), Playback(device.rings)
    x = tone(0, 11 * period * BLOCK) * np.linspace(1, 0.5, 11 * period * BLOCK, dtype="f")[:, None]
    for index, block in enumerate(x.reshape(-1, BLOCK, 1)):
        device.tick(np.hstack([-block, block]))
        stalled = index > period and 1 <= index % period <= stall
        while not stalled and capture.ready(BLOCK, 0):
            playback.write(capture.read(BLOCK))
    y = device.played
    for end in np.arange(1, 12) * period * BLOCK:
        np.testing.assert_array_equal(y[end - 1000 : end, 2], x[: end - target][-1000:, 0])
    assert not y[:, :2].any()
    assert np.abs(np.diff(y[:, 2])).max() <= SMOOTH
    assert (device.counts.underruns, playback.queued) == (10, target)
    assert capture.overruns == (0 if stall == STALL else 10)


def test_a_paced_signal_loses_nothing_in_a_stall_and_fades_at_both_ends(tmp_path):
    device = Device(tmp_path, 3 * BLOCK, outputs=(1,))
    pacer, playback, position, end = Pacer(device.rings, RATE), Playback(device.rings), 0, np.inf
    for index in range(100):
        end = pacer.fade_out(position) if index == 80 else end
        while not 20 <= index < 20 + STALL and (count := pacer.room(position, BLOCK, 0)):
            if (count := int(min(count, end - position))) == 0:
                device.counts.ended = 1
                break
            playback.write(np.ones((count, 1), np.float32))
            position += count
        assert position - device.counts.played <= 3 * BLOCK
        device.tick()
    y = device.played[:, 0]
    assert (device.counts.played, device.counts.underruns) == (end, 1)
    assert (y.max(), y[-1]) == (1, 0)
    assert np.abs(np.diff(y, prepend=0)).max() <= 1.001 / FADE


def two_clocks(seconds, ppm, stalls):
    """(time in blocks, is it the device's turn), with the other side held up in each stall."""
    count = round(seconds * RATE / BLOCK)
    other = (np.arange(count) + 0.3) / (1 + 1e-6 * ppm)
    for start in np.arange(1, stalls + 1) * 200:
        other[start : start + STALL] = other[start + STALL - 1]
    events = [(at, False) for at in other] + [(at, True) for at in range(1, count)]
    return sorted(event for event in events if event[0] < min(count, other[-1]))


CLOCKS = pytest.mark.parametrize(("ppm", "stalls"), [(500, 0), (-500, 0), (100, 10)])


@CLOCKS
def test_playback_follows_another_clock(tmp_path, ppm, stalls):
    device = Device(tmp_path, 1920, outputs=(1,), leads=False)
    playback, position = BridgedPlayback(device.rings, device.clock), 0
    for at, is_device in two_clocks(30, ppm, stalls):
        if is_device:
            device.tick(at=at)
        else:
            device.now = round(at * BLOCK / RATE * 1e9)
            playback.write(tone(position))
            position += BLOCK
    assert device.counts.underruns == stalls
    assert bool(playback.overruns) == bool(stalls)
    assert abs(playback.queued - playback._bridge.delay - 1920) <= 0.1 * BLOCK
    # The ring itself rises and falls by a block on each side.
    assert -0.1 <= (1920 - device.counts.written + device.counts.played) / BLOCK <= 2.1
    assert playback.ppm == pytest.approx(ppm, abs=50)
    assert np.abs(np.diff(device.played[:, 0])).max() <= SMOOTH
    assert np.count_nonzero(device.played == 0) <= 2 * 1920 + stalls * STALL * BLOCK


@CLOCKS
def test_capture_follows_another_clock(tmp_path, ppm, stalls):
    device = Device(tmp_path, 1920, inputs=(1,), leads=False)
    capture, blocks = BridgedCapture(device.rings, device.clock), []
    for at, is_device in two_clocks(30, ppm, stalls):
        if is_device:
            device.tick(tone(device.counts.captured), at)
        else:
            device.now = round(at * BLOCK / RATE * 1e9)
            blocks.append(capture.read(BLOCK))
    assert bool(capture.overruns + capture.underruns) == bool(stalls)
    assert abs(capture.queued - capture._bridge.delay - 1920) <= 0.1 * BLOCK
    assert capture.ppm == pytest.approx(-ppm, abs=50)
    y = np.concatenate(blocks)[:, 0]
    assert np.abs(np.diff(y)).max() <= SMOOTH
    assert y[-1000:].max() == pytest.approx(0.5, abs=0.01)
