"""The filter that a node runs now, as a file."""

import tempfile
from pathlib import Path

from unsmear.errors import InputError
from unsmear.formats.coefficients.design_file import DesignFile
from unsmear.formats.coefficients.export import export
from unsmear.web.views import Views

SUFFIXES = ("json", "wav", "txt", "npy")
_KEYS = {
    "peq": ("filters", "preamp_db"),
    "iir": ("b", "a", "sos"),
    "multirate": ("g", "h", "factor"),
}


def filter_file(views: Views, name: str, suffix: str) -> bytes:
    node, settings = views.node(name), views.settings(name)
    keys = _KEYS.get(node["type"], ("taps",))
    kept = {key: settings[key] for key in keys if settings.get(key) is not None}
    if suffix not in SUFFIXES or not (kept and node["input"]):
        raise InputError(f"choose a filter that has coefficients, and one of {', '.join(SUFFIXES)}")
    kind = node["type"] if node["type"] in (*_KEYS, "fir2d") else "fir"
    delay = views.run.status["nodes"][name]["delay"]
    with tempfile.TemporaryDirectory(prefix="unsmear-") as folder:
        path = Path(folder, f"filter.{suffix}")
        try:
            export(DesignFile(kind, kept, node["input"]["rate"], delay, {}), path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), path.name)) from None
        return path.read_bytes()
