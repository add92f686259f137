"""How large a set of taps may be."""

from pathlib import Path

from unsmear.errors import InputError

MAX_TAPS = 2**20
MAX_TAP_VALUES = 16 * MAX_TAPS


def check_taps_size(path: Path, length: int, channels: int) -> None:
    if length > MAX_TAPS:
        raise InputError(f"{path} is past the limit of {MAX_TAPS:,} taps; shorten it")
    if length * channels > MAX_TAP_VALUES:
        raise InputError(
            f"{path} is past the limit of {MAX_TAP_VALUES:,} values over all channels; shorten it"
        )
