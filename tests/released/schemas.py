"""JSON Schemas of settings, and whether a new one takes all that an old one did."""

import math

_PROSE = ("title", "description")
_LOWER = ("minimum", "exclusiveMinimum")
_UPPER = ("maximum", "exclusiveMaximum")


def essence(schema, root=None):
    """Without prose or references, whose names are those of internal classes."""
    root = root or schema
    if "$ref" in schema:
        target = root["$defs"][schema["$ref"].rpartition("/")[2]]
        return essence({**target, **{k: v for k, v in schema.items() if k != "$ref"}}, root)
    kept = {key: value for key, value in schema.items() if key not in (*_PROSE, "$defs")}
    if "properties" in kept:
        kept["properties"] = {k: essence(part, root) for k, part in kept["properties"].items()}
    if "anyOf" in kept:
        kept["anyOf"] = [essence(part, root) for part in kept["anyOf"]]
    if isinstance(kept.get("items"), dict):
        kept["items"] = essence(kept["items"], root)
    return kept


def narrowings(old, new, where):
    if "default" in old and new.get("default", ...) != old["default"]:
        yield f"{where} no longer defaults to {old['default']!r}"
    if old.get("live") and not new.get("live"):
        yield f"{where} is no longer live"
    for was in _choices(old):
        fitting = [now for now in _choices(new) if _takes(now, was)]
        if not fitting:
            yield f"{where} no longer takes {was}"
        else:
            yield from min((list(_inner(was, now, where)) for now in fitting), key=len)


def _choices(schema):
    """One schema for each type, or each listed value, that it takes."""
    if "anyOf" in schema:
        return [choice for part in schema["anyOf"] for choice in _choices(part)]
    if "enum" in schema or "const" in schema:
        values = schema.get("enum") or [schema["const"]]
        return [{"type": schema.get("type"), "const": value} for value in values]
    kinds = schema.get("type")
    return [{**schema, "type": kind} for kind in (kinds if isinstance(kinds, list) else [kinds])]


def _takes(now, was):
    if "const" in now:
        return was.get("const", ...) == now["const"]
    if now["type"] not in (None, was["type"], {"integer": "number"}.get(was["type"])):
        return False
    (low, high), (old_low, old_high) = _range(now), _range(was)
    return "const" in was or (low <= old_low and high >= old_high)


def _range(schema):
    """Each end comes with a tie-breaker, which puts an open end inside a closed one."""
    lows = [(schema[key], is_open) for is_open, key in enumerate(_LOWER) if key in schema]
    highs = [(schema[key], -is_open) for is_open, key in enumerate(_UPPER) if key in schema]
    return max(lows, default=(-math.inf, 0)), min(highs, default=(math.inf, 0))


def _inner(was, now, where):
    for key in set(now.get("required", ())) - set(was.get("required", ())):
        yield f"{where}.{key} is now required"
    for key, part in was.get("properties", {}).items():
        if key in now.get("properties", {}):
            yield from narrowings(part, now["properties"][key], f"{where}.{key}")
        else:
            yield f"{where}.{key} has gone"
    if isinstance(was.get("items"), dict) and isinstance(now.get("items"), dict):
        yield from narrowings(was["items"], now["items"], f"{where}[]")
