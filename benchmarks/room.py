"""Room correction beside DRC (Debian's `drc`): flatness, phase and pre-echo, on measured rooms."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from unsmear import design

ROOMS = ("living_room", "basement_workshop", "church_st_lawrence")
BAND, RATE, SIZE = (20, 20000), 44100, 2**18
DRC = Path("/usr/share/drc")
CENTRES = 1000 * 10 ** (np.arange(-13, 10) / 10)


def flatness_db(response):
    """The RMS of the third octaves from 50 Hz to 8 kHz, about their mean."""
    power, hertz = np.abs(np.fft.rfft(response, SIZE)) ** 2, np.fft.rfftfreq(SIZE, 1 / RATE)
    bands = [(hertz >= centre / 10**0.05) & (hertz < centre * 10**0.05) for centre in CENTRES]
    return np.std([10 * np.log10(power[band].mean()) for band in bands])


def phase_degrees(response, cycles=6):
    """The RMS phase in a Gaussian window about the peak, whose half-height width is `cycles`.

    A delay and the polarity are taken out.
    """
    peak = np.abs(response).argmax()
    time, hertz = (np.arange(len(response)) - peak) / RATE, np.geomspace(50, 8000, 90)
    windowed = [
        np.sum(response * np.exp(-2.77 * (time * f / cycles) ** 2 - 2j * np.pi * f * time))
        for f in hertz
    ]
    shifts = np.exp(2j * np.pi * np.outer(np.linspace(-20, 20, 401) / RATE, hertz))
    phases = np.angle(np.array(windowed) * np.vstack([shifts, -shifts]), deg=True)
    return np.sqrt(np.mean(phases**2, axis=1)).min()


def pre_echo_db(response):
    size = np.abs(response)
    early = size[: max(size.argmax() - RATE // 200, 0)].max(initial=0)
    return 20 * np.log10(max(early / size.max(), 1e-10))


def by_drc(room, preset):
    with tempfile.TemporaryDirectory() as folder:
        np.pad(room, 2**16).astype("<f4").tofile(Path(folder) / "rs.pcm")
        flat, kind = DRC / "target" / "44.1 kHz" / "flat-44.1.txt", f"{preset}-44.1.drc"
        words = [
            "drc",
            f"--PSPointsFile={flat}",
            "--MCFilterType=N",
            DRC / "config" / "44.1 kHz" / kind,
        ]
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
        return np.fromfile(Path(folder) / "rps.pcm", "<f4")


def by_unsmear(room, **options):
    return design.inverse(
        room, 65536, rate=RATE, band=BAND, max_boost_db=9, smoothing=1 / 6, **options
    ).taps


def peak_boost_db(taps):
    """The filter's peak gain, over its mean in the band."""
    hertz = np.geomspace(*BAND, 4000)
    bins, gain = (hertz * SIZE / RATE).astype(int), np.abs(np.fft.rfft(taps, SIZE))
    return 20 * (np.log10(gain.max()) - np.log10(gain[bins]).mean())


def main(folder="../shared/data"):
    if not shutil.which("drc"):
        raise SystemExit("DRC is missing: apt install drc")
    print(f"  {'':28}flatness dB  phase deg  pre-echo dB  boost dB")
    for name in ROOMS:
        room = soundfile.read(Path(folder) / "ir_room" / f"{name}.wav", always_2d=True)[0][:, 0]
        print(name)
        for label, taps in {
            "uncorrected": np.ones(1),
            **{f"DRC {preset}": by_drc(room, preset) for preset in ("normal", "strong")},
            "--minimum-phase": by_unsmear(room, minimum_phase=True),
            **{f"--pre-echo-db {db}": by_unsmear(room, pre_echo_db=db) for db in (-60, -80)},
        }.items():
            heard = signal.fftconvolve(room, taps)
            figures = flatness_db(heard), phase_degrees(heard), pre_echo_db(heard)
            cells = "".join(f"{each:12.2f}" for each in (*figures, peak_boost_db(taps)))
            print(f"  {label:26}{cells}", flush=True)
