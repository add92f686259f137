"""Recovering a known response from sweeps that scipy put through it, spoilt in known ways."""

from dataclasses import replace

import numpy as np
import pytest
import soxr
from scipy import signal

from unsmear.analysis.impulse_response import response_of
from unsmear.analysis.sine_sweep import Sweep

RATE, LATENCY = 8000, 300
SWEEP = Sweep(RATE, 20, 3400, duration=2 * RATE, length=2000, amplitude=0.5, repeats=3)
ROOM = np.random.default_rng(1).normal(size=400) * np.exp(-np.arange(400) / 60) / 8
ROOM[0] = 1
HZ = np.geomspace(30, 3300, 300)


def record(sweep=SWEEP, noise=0.0, speaker=lambda x: x):
    played = speaker(sweep.programme([0], 1)[:, 0].astype(float))
    heard = signal.fftconvolve(played, np.pad(ROOM, (LATENCY, 0)))[: len(played)]
    return heard + np.random.default_rng(2).normal(0, noise, len(heard))


def error_db(response, gain=1.0, hz=HZ, phase=lambda spectrum: spectrum):
    """Against the room, timing included, each octave counting the same."""
    found = signal.freqz(np.pad(response.taps, (response.start, 0)), worN=hz, fs=RATE)[1]
    true = signal.freqz(np.pad(gain * ROOM, (LATENCY, 0)), worN=hz, fs=RATE)[1]
    return 20 * np.log10(np.linalg.norm(phase(found) - phase(true)) / np.linalg.norm(true))


def test_gain_phase_and_latency_are_recovered_despite_an_offset():
    response = response_of(SWEEP, record() + 0.1)
    assert (response.latency, response.repeats) == (LATENCY, 3)
    assert error_db(response) < -55


def test_distortion_stays_out_of_the_response():
    # 4 % of third harmonic. The cubic term also adds 3/4 k a^2 to the fundamental's gain.
    response = response_of(SWEEP, record(speaker=lambda x: x - 0.6 * x**3))
    unaliased = HZ[(HZ > 100) & (HZ < 1200)]
    assert error_db(response, 1 - 0.75 * 0.6 * 0.5**2, unaliased) < -45


@pytest.mark.parametrize("repeats", [1, 2, 8])
def test_the_stated_snr_is_the_true_error(repeats):
    sweep = replace(SWEEP, repeats=repeats)
    response = response_of(sweep, record(sweep, noise=0.05))
    assert response.repeats == repeats
    assert response.snr_db == pytest.approx(-error_db(response), abs=2)


@pytest.mark.parametrize("repeat", [0, 1, 2])
@pytest.mark.parametrize("slips", [False, True])
def test_a_sweep_with_a_dropout_is_left_out(repeat, slips):
    heard, at = record(noise=1e-3), SWEEP.start(0, repeat) + 10_000
    heard = np.concatenate([heard[:at], np.zeros(100), heard[at + (0 if slips else 100) :]])
    response = response_of(SWEEP, heard)
    assert response.repeats == 2
    assert error_db(response, phase=abs) < -50


def test_repeats_line_up_when_the_clocks_differ():
    response = response_of(SWEEP, soxr.resample(record(), RATE, RATE * 1.00002, "VHQ"))
    assert response.repeats == 3
    assert error_db(response, phase=abs) < -45


def test_a_narrow_band_is_measured_inside_and_quiet_outside():
    sweep = replace(SWEEP, low=200, high=1000)
    response = response_of(sweep, record(sweep, noise=1e-3))
    assert error_db(response, hz=np.geomspace(200, 950, 100), phase=abs) < -35
    assert abs(signal.freqz(response.taps, worN=[10, 1500, 3000], fs=RATE)[1]).max() < 0.05


@pytest.mark.parametrize("noise", [0, 0.1])
def test_silence_and_noise_are_not_a_response(noise):
    assert response_of(SWEEP, record(noise=noise, speaker=np.zeros_like)) is None
