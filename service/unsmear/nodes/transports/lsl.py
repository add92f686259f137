"""What the Lab Streaming Layer (LSL) nodes share."""

from typing import Any

from unsmear.errors import InputError, import_extra


def library() -> Any:
    try:
        return import_extra("pylsl", "lsl", "LSL streams need pylsl")
    except RuntimeError:
        raise InputError("pylsl cannot find liblsl; install that, or set PYLSL_LIB") from None
