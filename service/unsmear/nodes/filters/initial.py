"""The setting `initial`: the state that a filter starts in."""

from typing import Any, Literal

from unsmear.nodes.core.settings import Settings, fixed

Initial = Literal["zero", "steady"]


def initial_setting() -> Any:
    return fixed("zero", "steady: start as if the first sample had always been the input")


def starts_steady(settings: Settings) -> bool:
    return getattr(settings, "initial", None) == "steady"
