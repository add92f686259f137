"""A node's docstring with its settings, for `help` and editors."""

import inspect
import textwrap

from unsmear.nodes.core.settings import allowed_range, is_live

_HEADING = "\n\nSettings:\n"


def add_settings(kind: type) -> None:
    lines = []
    for name, field in kind.settings_class.model_fields.items():  # type: ignore[attr-defined]
        default = "required" if field.is_required() else f"default {field.default!r}"
        notes = "; ".join(filter(None, (default, allowed_range(field), "live" * is_live(field))))
        lines += textwrap.wrap(
            f"{name}: {field.description} ({notes})",
            width=88,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
        )
    kind.__doc__ = description_of(kind) + (_HEADING + "\n".join(lines) if lines else "")


def description_of(kind: type) -> str:
    """The docstring as it was written."""
    return inspect.cleandoc(kind.__doc__ or "").partition(_HEADING)[0]
