"""Touchstone files of S-parameters, as an impulse response."""

import re
import warnings
from pathlib import Path

import numpy as np

from unsmear.errors import InputError, import_extra, shown
from unsmear.formats.coefficients.hints import TapsHints, how_to_set
from unsmear.formats.coefficients.kinds import Coefficients, fir
from unsmear.formats.text.decoding import Notice

MAX_BYTES = 2**26
# Samples of delay that are added, to hold the ringing before the first arrival.
_LEAD = 32
_LEAST_SIZE, _MOST_SIZE = 1024, 2**18


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d{1,2}p|ts)", path.suffix.lower()))


def read_touchstone(path: Path, notice: Notice, hints: TapsHints) -> Coefficients:
    """By frequency sampling, at `hints.rate` or else the rate that holds the whole file."""
    frequencies, matrices = _read(path)
    name = (hints.parameter or ("S21" if matrices.shape[1] > 1 else "S11")).upper()
    if matrices.shape[1] == 4 and not hints.parameter:
        notice(
            f"{path.name} has 4 ports; for a differential pair, {how_to_set('parameter: SDD21')}"
        )
    values, (first, last) = _parameter(path, matrices, name), frequencies[[0, -1]]
    span = f"{path} covers {first:.6g} to {last:.6g} Hz"
    if hints.carrier and not first <= hints.carrier <= last:
        raise InputError(f"{span}; give a `carrier` within that")
    if not hints.carrier and first > last / 10:
        example = f"carrier: {(first + last) / 2:.6g}"
        raise InputError(f"{span}, far from 0 Hz; for complex baseband, {how_to_set(example)}")
    rate = hints.rate or (last - first if hints.carrier else 2 * last)
    size = np.clip(2 * rate / np.median(np.diff(frequencies)), _LEAST_SIZE, _MOST_SIZE)
    size = 1 << (int(size) - 1).bit_length()
    sizes, phases = np.abs(values), np.unwrap(np.angle(values))
    if not hints.carrier and first > 0:  # at 0 Hz the response is real
        at_zero = phases[0] - first * (phases[1] - phases[0]) / (frequencies[1] - first)
        frequencies, sizes = np.r_[0, frequencies], np.r_[sizes[0], sizes]
        phases = np.r_[np.pi * np.round(at_zero / np.pi), phases]
    cycles = np.linspace(-0.5, 0.5, size + 1)[0 if hints.carrier else size // 2 :]
    wanted = (hints.carrier or 0) + cycles * rate
    beyond = wanted - np.clip(wanted, frequencies[0], last)
    if np.abs(beyond).max() > 1e-3 * rate:
        notice(f"{span}, less than the stream; beyond that its response fades to nothing")
    slope = (phases[-1] - phases[0]) / (last - frequencies[0])
    phase = np.interp(wanted, frequencies, phases) + slope * beyond
    fade = np.cos(np.pi / 2 * np.minimum(np.abs(beyond) / (0.1 * (last - first)), 1)) ** 2
    # Part of a sample more, so that the phase has no step at the edge of the band.
    turn = phase[-1] - phase[0] if hints.carrier else 2 * phase[-1]
    delay = _LEAD + turn / (2 * np.pi) % 1
    spectrum = np.interp(wanted, frequencies, sizes) * fade
    spectrum = spectrum * np.exp(1j * (phase - 2 * np.pi * delay * cycles))
    taps = np.fft.ifft(np.fft.ifftshift(spectrum[:-1])) if hints.carrier else np.fft.irfft(spectrum)
    taps = taps[: size * 3 // 4]  # the rest is what rings before time 0
    left = np.cumsum(np.abs(taps[::-1]) ** 2)[::-1]
    held = fir(path, taps[: max(np.count_nonzero(left > 1e-9 * left[0]), 1)])
    held.rate = float(rate)
    held.details = {"format": "Touchstone", "parameter": name, "added_delay": float(delay)}
    return held


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is past the limit of {MAX_BYTES >> 20} MiB; export fewer points")
    # Not `skrf.Network`, which first tries to unpickle the file.
    library = import_extra("skrf.io.touchstone", "touchstone", f"{path} needs scikit-rf")
    try:
        with warnings.catch_warnings(action="ignore"):
            frequencies, matrices = library.Touchstone(path).get_sparameter_arrays()
    except OSError:
        raise
    except Exception as error:  # the library lets every kind through
        cause = shown(str(error))
        raise InputError(f"{path} is not sound Touchstone ({cause}); export it again") from None
    frequencies, kept = np.unique(frequencies, return_index=True)
    if (
        len(kept) < 2
        or frequencies[0] < 0
        or not np.isfinite(np.r_[frequencies, matrices.sum()]).all()
    ):
        raise InputError(f"{path} needs finite values at 2 or more frequencies; export it again")
    return frequencies, matrices[kept]


def _parameter(path: Path, s: np.ndarray, name: str) -> np.ndarray:
    ports = s.shape[1]
    if name == "SDD21" and ports == 4:
        # The pair's two lines are the two that pass most at the lowest frequency.
        a, b, c, d = (0, 2, 1, 3) if abs(s[0, 1, 0]) >= abs(s[0, 2, 0]) else (0, 1, 2, 3)
        return (s[:, c, a] - s[:, c, b] - s[:, d, a] + s[:, d, b]) / 2
    match = re.fullmatch(r"S([1-9])([1-9])", name) or re.fullmatch(r"S(\d\d?)[,_](\d\d?)", name)
    if not match or not all(0 < int(port) <= ports for port in match.groups()):
        raise InputError(
            f"{path} has {ports} port(s), and no `parameter` {shown(name)}; name one such as S11"
        )
    return s[:, int(match[1]) - 1, int(match[2]) - 1]
