"""What a correction aims at: its band, its target curve and its level."""

from typing import Annotated, Any

import numpy as np

from unsmear.design.arguments import Argument, real_number
from unsmear.design.rooms.spectra import Grid
from unsmear.errors import bad_setting, shown

#: Octaves outside the band over which the correction fades away.
EDGE_OCTAVES = 2 / 3
MAX_CURVE_POINTS = 100_000
# With no band, the level is judged from here up: 20 Hz at 48 kHz.
_LOWEST = 1 / 2400
MAX_BOOST_DB = 200

Band = Annotated[Any, Argument("correct only from LOW to HIGH, in Hz", kind="band")]


def band_of(band: Any, rate: float | None, is_complex: bool) -> tuple[float, float] | None:
    """The band's edges in cycles a sample."""
    if band is None:
        return None
    if not isinstance(band, list | tuple | np.ndarray) or len(band) != 2:
        raise bad_setting("band", f"{shown(band)} is not two frequencies; write [100, 5000]")
    rate = _needed(rate, "band")
    low, high = (real_number("band", edge) for edge in band)
    least = -rate / 2 if is_complex else 0
    if not least <= low < high <= rate / 2:
        raise bad_setting(
            "band",
            f"{low:g} to {high:g} Hz is out of range; "
            f"give the lower edge first, and both from {least:g} to {rate / 2:g} Hz",
        )
    return low / rate, high / rate


def boost_limit(max_boost_db: float | None) -> float | None:
    """The most gain that the filter may have, as a factor."""
    if max_boost_db is None:
        return None
    return 10 ** (max_boost_db / 20)


def band_share(grid: Grid, band: tuple[float, float] | None) -> np.ndarray:
    """How much of the correction applies: 1 in the band, falling to 0 outside it."""
    at = grid.frequencies
    if band is None:
        return np.ones(len(at))
    low, high = band
    if grid.is_complex:  # octaves mean nothing around a carrier
        outside = np.maximum(low - at, at - high) / (0.1 * (high - low))
    else:
        at = np.maximum(at, 1e-300)
        outside = np.log2(np.maximum(low / at, at / high)) / EDGE_OCTAVES
    return 0.5 + 0.5 * np.cos(np.pi * outside.clip(0, 1))


def band_weights(grid: Grid, band: tuple[float, float] | None) -> np.ndarray:
    """Weights for a mean over the band, in which each octave of a real signal counts the same."""
    at = grid.frequencies
    low, high = band or (-0.5, 0.5)
    if low <= 0 and not grid.is_complex:
        low = 2 * high * _LOWEST
    weights = ((at >= low) & (at <= high)).astype(float)
    weights[np.argmin(abs(at - (low + high) / 2))] = 1  # a band may fall between grid points
    if not grid.is_complex:
        weights /= np.maximum(at, low)
    return weights / weights.sum()


def mean_level(grid: Grid, power: np.ndarray, weights: np.ndarray) -> float:
    """The gain whose dB are the mean of the third-octave levels."""
    thirds = np.maximum(grid.average(power, 1 / 3), 1e-20 * power.max())
    return float(np.exp(weights @ np.log(thirds) / 2))


def curve_points(curve: Any) -> np.ndarray:
    """Checked rows of (Hz, dB)."""
    try:
        points = np.array(curve, dtype=float)
    except (TypeError, ValueError, OverflowError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 2 or not 0 < len(points) <= MAX_CURVE_POINTS:
        raise bad_setting(
            "target_curve",
            f"needs 1 to {MAX_CURVE_POINTS:,} pairs of Hz and dB; write [[20, 4], [20000, -4]]",
        )
    if not np.isfinite(points).all() or np.abs(points[:, 1]).max() > 300:
        raise bad_setting("target_curve", "has a NaN, an infinity or over 300 dB; correct it")
    if points[0, 0] < 0 or (np.diff(points[:, 0]) <= 0).any():
        raise bad_setting("target_curve", "list its frequencies in rising order, from 0 Hz or more")
    return points


def curve_gain(grid: Grid, curve: Any, rate: float | None) -> np.ndarray:
    """Straight lines in dB against octaves between the points, and level beyond the ends."""
    if curve is None:
        return np.ones(len(grid.frequencies))
    hertz, level = curve_points(curve).T
    known = hertz / _needed(rate, "target_curve")
    known, at = (np.log(np.maximum(abs(f), 0.5 / grid.size)) for f in (known, grid.frequencies))
    return 10 ** (np.interp(at, known, level - level.max()) / 20)


def minimum_phase_taps(curve: Any, rate: float) -> np.ndarray:
    """The filter that has a curve's gain. It lasts about 2/3 s, which resolves 1.5 Hz."""
    length = 2 ** int(np.clip(np.round(np.log2(rate * 2 / 3)), 10, 17))
    grid, points = Grid(8 * length, False), curve_points(curve)
    gain = curve_gain(grid, points, rate) * 10 ** (points[:, 1].max() / 20)
    taps = grid.signal(grid.minimum_phase(gain))[:length]
    taps[length // 2 :] *= np.hanning(length + 1)[length // 2 : -1]
    return taps[: np.flatnonzero(np.abs(taps) > 1e-9 * np.abs(taps).max())[-1] + 1]


def _needed(rate: float | None, setting: str) -> float:
    if rate is None:
        raise bad_setting("rate", f"is missing, and {setting} is in Hz; give the samples a second")
    return real_number("rate", rate, 1e-15)
