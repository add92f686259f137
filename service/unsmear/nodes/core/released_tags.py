"""Compatibility: five tags of `Stream` were released as its arguments and attributes."""

import inspect
from typing import Any, TypeVar

_DEFAULTS = {"modulation": None, "symbol_rate": None, "rolloff": None, "span": None, "training": 0}
_POSITION = 6  # after self, rate, channels, is_complex, double and planes

T = TypeVar("T", bound=type)


def with_released_tags(cls: T) -> T:
    """Keep `Stream(8000, modulation="qpsk").modulation` and `dataclasses.replace` working."""
    generated = vars(cls)["__init__"]
    signature = inspect.signature(generated)
    own, kind = list(signature.parameters.values()), inspect.Parameter.POSITIONAL_OR_KEYWORD
    own[_POSITION:_POSITION] = [inspect.Parameter(k, kind, default=v) for k, v in _DEFAULTS.items()]
    signature = signature.replace(parameters=own)

    def __init__(*arguments: Any, **keywords: Any) -> None:
        given = signature.bind(*arguments, **keywords).arguments
        tags = {**given.pop("tags", {}), **{k: given.pop(k) for k in _DEFAULTS if k in given}}
        generated(**given, tags={k: tag for k, tag in tags.items() if tag != _DEFAULTS.get(k)})

    __init__.__signature__ = signature  # type: ignore[attr-defined]
    cls.__init__ = __init__  # type: ignore[misc]
    for name in _DEFAULTS:
        setattr(cls, name, property(lambda self, key=name: self.tags.get(key, _DEFAULTS[key])))  # type: ignore[misc]
    return cls
