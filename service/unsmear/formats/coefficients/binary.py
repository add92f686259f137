"""Coefficients in MAT and NPZ archives, and in files of bare samples."""

import math
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from unsmear.errors import InputError, shown
from unsmear.formats.coefficients.hints import TapsHints, how_to_set
from unsmear.formats.coefficients.kinds import Coefficients, fir, from_table, from_variables
from unsmear.formats.coefficients.limits import MAX_TAP_VALUES, check_taps_size
from unsmear.formats.text.decoding import Notice

#: Extensions of files with no header, and the sample type of those that tell it.
RAW_SUFFIXES = {".raw": None, ".pcm": None, ".bin": None, ".f32": "float32", ".f64": "float64"}
RAW_SUFFIXES[".dbl"] = "float64"
_MAX_VARIABLES = 1000
_MAT_NUMBERS = ("double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)))
# Bytes a sample, and the bits that an integer uses.
_INTEGERS = {"int8": (1, 8), "int16": (2, 16), "int24": (3, 24), "int24_in_32": (4, 24)}
_INTEGERS["int32"] = (4, 32)
_FLOATS = {"float32": 4, "float64": 8, "complex64": 8, "complex128": 16}
# CamillaDSP's and BruteFIR's names, without their underscores.
_ALIASES = {
    "s16le": "int16",
    **dict.fromkeys(("s24le3", "s243le"), "int24"),
    **dict.fromkeys(("s244rjle", "s244le", "int24in32"), "int24_in_32"),
    **dict.fromkeys(("s32le", "s244ljle"), "int32"),
    **dict.fromkeys(("float32le", "f32le", "floatle"), "float32"),
    **dict.fromkeys(("float64le", "f64le"), "float64"),
}
_TYPES = "float32, float64, int16, int24 (3 bytes), int24_in_32 (4 bytes) or int32"


def read_raw(path: Path, notice: Notice, hints: TapsHints) -> Coefficients:
    """Little-endian and interleaved. Integers are scaled to ±1 unless there is a `scale`."""
    if not (written := hints.dtype or RAW_SUFFIXES.get(path.suffix.lower())):
        raise InputError(
            f"{path} has no header to tell its sample type; {how_to_set('dtype: float32')}, "
            f"with {_TYPES}"
        )
    name = written.lower().replace("_", "")
    name = _ALIASES.get(name, name)
    if name not in _INTEGERS and name not in _FLOATS:
        cause = "is 3 bytes in some tools and 4 in others" if name == "s24le" else "is not known"
        raise InputError(f"{path}: `dtype` {shown(written)} {cause}; use {_TYPES}")
    width, bits = _INTEGERS.get(name) or (_FLOATS[name], 0)
    size, channels = path.stat().st_size, hints.channels or 1
    if size % (width * channels):
        raise InputError(
            f"{path} has {size:,} bytes, which is not a whole number of {width * channels}-byte "
            f"frames; check `channels`, and `dtype`: {_TYPES}"
        )
    check_taps_size(path, size // (width * channels), channels)
    raw = np.fromfile(path, np.uint8, size)
    if raw[:4].tobytes() in (b"RIFF", b"RF64"):
        raise InputError(f"{path} starts with a WAV header; name it .wav, and give no `dtype`")
    if name == "int24" and size % 4 == 0 and raw.any() and np.isin(raw[3::4], (0, 255)).all():
        notice(
            f"{path.name}: every fourth byte looks like padding; if so, set `dtype: int24_in_32`"
        )
    if bits:
        words = np.zeros((size // width, 4), np.uint8)
        words[:, 4 - bits // 8 :] = raw.reshape(-1, width)[:, : bits // 8]
        values = (words.view("<i4") >> (32 - bits)) * (hints.scale or 2.0 ** (1 - bits))
    else:
        values = _widened(raw.view(np.dtype(name).newbyteorder("<"))) * (hints.scale or 1)
    table = values.reshape(-1, channels)
    if hints.columns and len(table) > 1:
        held = from_table(path, table, TapsHints(columns=hints.columns, kind="fir"), notice)
    else:
        held = fir(path, table)
    held.details |= {"format": "raw", "dtype": name}
    return held


def read_mat(path: Path, notice: Notice, hints: TapsHints) -> Coefficients:
    from scipy.io import loadmat, whosmat

    with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        if file.read(10) == b"MATLAB 7.3":
            raise InputError(f"{path} is a version 7.3 MAT file; save it again with save -v7")
        try:
            file.seek(0)
            shapes = {name: shape for name, shape, kind in whosmat(file) if kind in _MAT_NUMBERS}
            _check_sizes(path, shapes.values())
            file.seek(0)
            loaded = loadmat(file, variable_names=list(shapes)) if shapes else {}
            variables = {name: _widened(loaded[name]) for name in shapes if name[:2] != "__"}
        except InputError:
            raise
        except Exception:  # scipy raises a dozen kinds for a damaged file
            raise InputError(
                f"{path} is damaged, or is not a MAT file of plain arrays; save the coefficients "
                "themselves, not a filter object, with save -v7"
            ) from None
    held = from_variables(path, variables, hints, notice)
    held.details["format"] = "MAT"
    return held


def read_npz(path: Path, notice: Notice, hints: TapsHints) -> Coefficients:
    npy = np.lib.format
    try:
        with zipfile.ZipFile(path) as archive:
            shapes = {}
            for name in archive.namelist()[: _MAX_VARIABLES + 1]:
                with archive.open(name) as file:
                    is_first = npy.read_magic(file) == (1, 0)
                    parse = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
                    shape, _, dtype = parse(file)
                if dtype.kind in "iufc":
                    shapes[name] = shape
            _check_sizes(path, shapes.values())
            variables = {}
            for name in shapes:
                with archive.open(name) as file:
                    array = npy.read_array(file, allow_pickle=False)
                variables[name.removesuffix(".npy")] = _widened(array)
    except (InputError, PermissionError, FileNotFoundError):
        raise
    except Exception:  # from zipfile, zlib or numpy's header parser
        raise InputError(f"{path} is damaged or not NPZ; write it with numpy.savez") from None
    held = from_variables(path, variables, hints, notice)
    held.details["format"] = "NPZ"
    return held


def _check_sizes(path: Path, shapes: Iterable[tuple[int, ...]]) -> None:
    sizes = [abs(math.prod(map(int, shape))) for shape in shapes]
    if len(sizes) > _MAX_VARIABLES or sum(sizes) > MAX_TAP_VALUES + _MAX_VARIABLES:
        raise InputError(
            f"{path} is past the limit of {_MAX_VARIABLES:,} variables or {MAX_TAP_VALUES:,} "
            "values; save the filter alone"
        )


def _widened(array: np.ndarray) -> np.ndarray:
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
