"""The `devices` of a CamillaDSP configuration, as a source and a sink."""

import re
from pathlib import Path
from typing import Any

from unsmear.errors import shown
from unsmear.formats.imports.chain import Chain
from unsmear.formats.signals.file_types import READERS, WRITERS, open_signal

_SOUND = ("Alsa", "Pulse", "PipeWire", "Jack", "CoreAudio", "Wasapi", "Asio")
_ENCODINGS = {"S16LE": "int16", "S243LE": "int24", "S24LE3": "int24", "S32LE": "int32"}
_ENCODINGS |= {"S244LJLE": "int32", "F32LE": "float32", "FLOAT32LE": "float32"}
_ENCODINGS |= {"F64LE": "float64", "FLOAT64LE": "float64"}
_TAKEN = {"type", "channels", "device", "filename", "format", "wav_header", "labels"}


def take_devices(path: Path, devices: Any, rate: float | None, channels: int | None) -> Chain:
    """The sink's `count` is the channels that it expects."""
    chain = Chain(rate or 48000, channels or 2)
    if not devices:
        chain.notices.append(
            f"with no devices, it is {chain.channels} channel(s) at {chain.rate:g} Hz"
        )
        return chain
    with chain.converting(f"{path}: devices"):
        given = {key: value for key, value in devices.items() if value is not None}
        capture, playback, own_rate = (given.pop(k) for k in ("capture", "playback", "samplerate"))
        if capture["type"] == "WavFile":
            with open_signal(path.parent / capture["filename"]) as file:
                capture = {**capture, "channels": file.channels}
                given["capture_samplerate"] = file.rate
                own_rate = own_rate if given.get("resampler") else file.rate
        chain = Chain(own_rate, capture["channels"])
        if rate or channels:
            chain.notices.append("--rate and --channels are not used, since the file has devices")
        chain.options["block"] = min(given.pop("chunksize", 1024), 8192)
        resamples = given.pop("resampler", None) or given.pop("enable_resampling", None)
        heard = given.pop("capture_samplerate", own_rate)
        if resamples and heard != own_rate:
            chain.options["rate"] = heard
            chain.add({"type": "resample", "output_rate": own_rate, "attenuation_db": 140})
        source_rate = chain.options.get("rate", own_rate)
        chain.source = _end("source", capture, path.parent, chain, source_rate)
        chain.sink = {
            **_end("sink", playback, path.parent, chain, own_rate),
            "count": playback["channels"],
        }
        left = [
            *given,
            *(k for end in (capture, playback) for k in end if k not in _TAKEN and end[k]),
        ]
        if left:
            chain.notices.append(f"these settings of the devices are left out: {', '.join(left)}")
    return chain


def _end(
    role: str, given: dict[str, Any], folder: Path, chain: Chain, rate: float
) -> dict[str, Any]:
    kind = given["type"]
    own = {"channels": given["channels"]} if role == "source" else {}
    if kind in _SOUND:
        name = "system" if kind == "Jack" else given.get("device")
        if name and kind == "Alsa" and (card := re.match(r"(?:plug)?hw:(\d+)(?:,(\d+))?", name)):
            name = f"hw:{card[1]},{card[2] or 0}"
        elif name and kind == "Alsa" and ":" in name:
            chain.notices.append(f"{shown(name)} may have another name in `unsmear devices`")
        return {"type": f"audio_{role}", **({"device": name} if name else {}), **own}
    if kind not in ("RawFile", "WavFile", "File", "Stdin", "Stdout"):
        raise ValueError(f"a device of type {shown(kind)} cannot be converted; choose another")
    file = (folder / given.get("filename", "")).absolute()
    if kind == "WavFile":
        return {"type": "file_source", "path": file}
    if not (encoding := _ENCODINGS.get(given["format"].replace("_", ""))):
        raise ValueError(f"the format {shown(given['format'])} cannot be converted; use S32_LE")
    if kind.startswith("Std") or str(file) in ("/dev/stdin", "/dev/stdout"):
        if given.get("wav_header"):
            chain.notices.append("standard output gets raw samples, with no WAV header")
        return {"type": "stdin_source" if own else "stdout_sink", "dtype": encoding, **own}
    suffix, known = ".wav" if given.get("wav_header") else ".raw", READERS if own else WRITERS
    if known.get(file.suffix.lower()) is not known[suffix]:
        file = file.with_name(file.name + suffix)
        chain.notices.append(f"a file's extension tells its format, so the {role} is {file.name}")
    if own:
        return {"type": "file_source", "path": file, "dtype": encoding, **own, "rate": rate}
    return {"type": "file_sink", "path": file, "encoding": encoding}
