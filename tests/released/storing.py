"""Python values as JSON that keeps their types and every bit, with no pickle."""

import base64
import json
import zlib
from pathlib import Path

import numpy as np


def write(path, value):
    """Paths are stored relative to the working folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(_stored(value), separators=(",", ":")) + "\n", encoding="utf-8")


def read(path):
    return json.loads(Path(path).read_text(encoding="utf-8"), object_hook=_restored)


def _stored(value):
    if isinstance(value, np.ndarray | np.generic):
        assert not value.dtype.hasobject
        tag = "$array" if isinstance(value, np.ndarray) else "$scalar"
        data = base64.b64encode(zlib.compress(value.tobytes(), 9)).decode()
        return {tag: [value.dtype.str, value.shape, data]}
    if isinstance(value, Path):
        return {"$path": value.absolute().relative_to(Path.cwd()).as_posix()}
    if type(value) is complex:
        return {"$complex": [value.real, value.imag]}
    if type(value) is tuple:
        return {"$tuple": [_stored(item) for item in value]}
    if type(value) is list:
        return [_stored(item) for item in value]
    if type(value) is dict and all(type(key) is str for key in value):
        return {key: _stored(item) for key, item in value.items()}
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(f"a {type(value)} is not plain data")


def _array(dtype, shape, data):
    return np.frombuffer(zlib.decompress(base64.b64decode(data)), dtype).reshape(shape).copy()


def _restored(value):
    match value:
        case {"$array": parts}:
            return _array(*parts)
        case {"$scalar": parts}:
            return _array(*parts)[()]
        case {"$path": name}:
            return Path(name).absolute()
        case {"$complex": parts}:
            return complex(*parts)
        case {"$tuple": items}:
            return tuple(items)
    return value
