"""Python signatures as JSON, and whether calls to an old one still work."""

import inspect

_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def parameters_of(function):
    return [
        {"name": each.name, "kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": _plain(each.default)})
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]


def broken_calls(old, new):
    by_name, kinds = {each["name"]: each for each in new}, {each["kind"] for each in new}
    for index, was in enumerate(old):
        name, kind = was["name"], was["kind"]
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"*{name} has gone"
        elif (now := by_name.get(name)) is None:
            yield f"{name} has gone"
        elif now["kind"] not in (kind, "POSITIONAL_OR_KEYWORD") or (
            kind in _POSITIONAL and new.index(now) != index
        ):
            yield f"{name} has moved"
        elif "default" in was and now.get("default", ...) != was["default"]:
            yield f"{name} no longer defaults to {was['default']!r}"
    for name in by_name.keys() - {each["name"] for each in old}:
        if "default" not in by_name[name] and not by_name[name]["kind"].startswith("VAR_"):
            yield f"{name} is new and required"


def _plain(value):
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else type(value).__name__
