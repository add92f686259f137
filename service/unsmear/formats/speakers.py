"""The names of loudspeaker positions, and the orders in which channels hold them."""

import re

#: As in WAV files, and on Windows and macOS.
WAV_ORDER = ("FL", "FR", "FC", "LFE", "RL", "RR", "SL", "SR")
ALSA_ORDER = ("FL", "FR", "RL", "RR", "FC", "LFE", "SL", "SR")
NAMES = (*WAV_ORDER, "RC")
_ALIASES = {"L": "FL", "R": "FR", "C": "FC", "SUB": "LFE", "BL": "RL", "BR": "RR", "BC": "RC"}


def speaker_named(text: str) -> str | None:
    """From `FL`, `L` or `front-left`, in any case."""
    name = text[:40].upper()
    if re.fullmatch(r"(FRONT|REAR|SIDE)[-_ ](LEFT|RIGHT|CENT(ER|RE))", name):
        name = "".join(word[0] for word in re.split("[-_ ]", name))
    name = _ALIASES.get(name, name)
    return name if name in NAMES else None
