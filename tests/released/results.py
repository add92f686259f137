"""Comparing results with a release's: by their keys, or by their values to within rounding."""

import numpy as np

# Schemas have a comparison of their own, and a counter shows only once its fault has happened.
_OPAQUE = ("schema", "counters")


def keys_of(value):
    """Its keys at every depth. Of a list of mappings, the first stands for all."""
    if isinstance(value, dict):
        return {key: None if key in _OPAQUE else keys_of(item) for key, item in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [keys_of(value[0])]
    return None


def lost_keys(old, new, where=""):
    """`old` is from `keys_of`, and `new` is a result."""
    if old is None:
        return []
    if not isinstance(new, type(old)) or (old and not new):
        return [where]
    if isinstance(old, list):
        return min((lost_keys(old[0], item, f"{where}[]") for item in new), key=len)
    lost = [f"{where}.{key}" for key in old if key not in new]
    return lost + [
        name
        for key in old
        if key in new
        for name in lost_keys(old[key], new[key], f"{where}.{key}")
    ]


def assert_close(new, old):
    """Kernels are compiled for each processor, and round differently."""
    assert (new.shape, new.dtype) == (old.shape, old.dtype)
    rounding = 1e-9 if old.dtype.char in "dD" else 1e-4
    np.testing.assert_allclose(new, old, rtol=0, atol=rounding * np.abs(old).max(initial=0))


def assert_holds(new, old, where=""):
    """`new` has every value of `old`, and may have more keys."""
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{where}.{key} has gone"
            assert_holds(new[key], old[key], f"{where}.{key}")
    elif isinstance(old, list | tuple):
        assert len(new) == len(old), where
        for now, was in zip(new, old, strict=True):
            assert_holds(now, was, f"{where}[]")
    elif isinstance(old, np.ndarray | float):
        np.testing.assert_allclose(new, old, rtol=1e-5, atol=1e-7, err_msg=where)
    else:
        assert new == old, where
