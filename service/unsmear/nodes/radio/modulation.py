"""The `modulation` setting, which several nodes share."""

import re
from typing import Annotated, get_args

from pydantic import BeforeValidator

from unsmear.design.modulations import Modulation
from unsmear.errors import shown, suggest

_NAMES = get_args(Modulation)
_ALIASES = {"psk8": "8psk", "qam16": "16qam", "qam64": "64qam", "4pam": "pam4"}
_ALIASES |= {"qam4": "qpsk", "4qam": "qpsk"}


def _name(value: object) -> str:
    name = re.sub(r"[-_ ]", "", value[:100].lower()) if isinstance(value, str) else ""
    name = _ALIASES.get(name, name)
    if name not in _NAMES:
        raise ValueError(f"{shown(value)} is not a modulation; {suggest(name, _NAMES)}")
    return name


#: A modulation, in any letter case, and as `16-QAM` or `qam16` too.
ModulationName = Annotated[Modulation, BeforeValidator(_name)]
