"""A CamillaDSP configuration, of version 1 to 4, as a `Chain`."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from unsmear.design.one_dimensional.biquads import bilinear
from unsmear.errors import InputError, shown
from unsmear.formats.coefficients.hints import TapsHints
from unsmear.formats.coefficients.reader import read_taps
from unsmear.formats.imports.camilladsp_devices import take_devices
from unsmear.formats.imports.chain import Chain

_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "mm": 1e-3 / 343}
_KEYS = {"freq": "frequency", "gain": "gain_db", "freq_act": "frequency", "q_act": "q"}
_KEYS |= {"freq_target": "target_frequency", "q_target": "target_q"}
_TYPES = {
    **{kind: kind.lower() for kind in ("Peaking", "Notch", "Bandpass", "Allpass")},
    **{
        f"{side}{kind}": f"{side}{kind}".lower()
        for side in ("Low", "High")
        for kind in ("pass", "shelf")
    },
    **{f"Butterworth{side}pass": f"butterworth_{side.lower()}pass" for side in ("Low", "High")},
    **{
        f"LinkwitzRiley{side}pass": f"linkwitz_riley_{side.lower()}pass" for side in ("Low", "High")
    },
    "LinkwitzTransform": "linkwitz_transform",
}


def import_camilladsp(path: Path, config: Any, rate: float | None, channels: int | None) -> Chain:
    """`rate` and `channels` serve where the file has no devices, as in REW's export."""
    if not isinstance(config, dict) or not config.keys() & {"devices", "filters", "pipeline"}:
        raise InputError(f"{path} is not a CamillaDSP configuration; name one, or a config.txt")
    chain = take_devices(path, config.get("devices"), rate, channels)
    reader = _Config(path, config, chain)
    steps = config.get("pipeline") or []
    for number, step in enumerate(steps if isinstance(steps, list) else [steps], 1):
        with chain.converting(f"{path}: step {number} of the pipeline"):
            reader.take(step)
    for section in ("filters", "mixers", "processors"):
        defined = config.get(section) if isinstance(config.get(section), dict) else {}
        if unused := [str(name) for name in defined or () if (section, name) not in reader.used]:
            chain.notices.append(f"the pipeline does not use these {section}: {', '.join(unused)}")
    if unknown := config.keys() - {
        "devices",
        "filters",
        "mixers",
        "processors",
        "pipeline",
        "title",
        "description",
    }:
        chain.refusals.append(f"{path}: {', '.join(map(shown, unknown))} is not known")
    if (
        playing := chain.sink.pop("count", chain.channels)
    ) != chain.channels and not chain.refusals:
        chain.refusals.append(
            f"{path}: the pipeline gives {chain.channels} channel(s) to a playback of {playing}"
        )
    return chain


class _Config:
    def __init__(self, path: Path, config: dict[str, Any], chain: Chain) -> None:
        self._path, self._config, self.chain = path, config, chain
        self._tokens = {"$samplerate$": f"{chain.rate:.0f}", "$channels$": str(chain.channels)}
        self.used: set[tuple[str, str]] = set()

    def take(self, step: dict[str, Any]) -> None:
        chain, kind = self.chain, step["type"]
        if step.get("bypassed"):
            chain.notices.append(f"a bypassed {kind} step is left out")
        elif kind == "Mixer":
            self._mixer(step["name"], self._named("mixers", step["name"]))
        elif kind == "Processor":
            kind, given = self._named("processors", step["name"])
            self._other(step["name"], kind, given, None)
        elif kind == "Filter":
            channels = self._channels(
                [step["channel"]] if "channel" in step else step.get("channels")
            )
            for name in step["names"]:
                with chain.converting(f"{self._path}: the filter {shown(name)}"):
                    kind, given = self._named("filters", name)
                    self._filter(name, kind, given, channels)
        else:
            raise ValueError(f"a step of type {shown(kind)} cannot be converted")

    def _filled(self, text: str) -> str:
        for token, value in self._tokens.items():
            text = text.replace(token, value)
        return text

    def _named(self, section: str, name: Any) -> Any:
        self.used.add((section, name := self._filled(name) if isinstance(name, str) else name))
        entry = (self._config.get(section) or {})[name]
        if section == "mixers":
            return entry
        given = entry.get("parameters") or {}
        return entry["type"], {key: value for key, value in given.items() if value is not None}

    def _channels(self, given: list[int] | None) -> list[int]:
        every = list(range(self.chain.channels))
        if missing := [each for each in given or () if each not in every]:
            raise ValueError(f"there is no channel {shown(missing[0])} among {len(every)}")
        return every if given is None else list(given)

    def _mixer(self, name: Any, mixer: dict[str, Any]) -> None:
        if (given := mixer["channels"]["in"]) != self.chain.channels:
            raise ValueError(f"the mixer takes {given} channel(s), and gets {self.chain.channels}")
        matrix = np.zeros((min(mixer["channels"]["out"], 1024), given))
        for mapping in mixer["mapping"] or ():
            if not 0 <= mapping["dest"] < len(matrix):
                raise ValueError(f"the mixer has no output {mapping['dest']}")
            for source in () if mapping.get("mute") else mapping["sources"] or ():
                matrix[mapping["dest"], self._channels([source["channel"]])] += _factor(source)
        self.chain.mix(matrix, str(name))

    def _filter(self, name: str, kind: str, given: dict[str, Any], channels: list[int]) -> None:
        chain = self.chain
        if kind in ("Biquad", "BiquadCombo"):
            for entry in _biquads(given.pop("type"), given, chain.rate):
                chain.filter(entry, channels)
                # Unlike ours, these halves of a crossover keep their polarity.
                if entry["type"] == "linkwitz_riley_highpass" and entry["order"] % 4:
                    chain.gain(-1, channels)
        elif kind == "Gain":
            chain.gain(_factor(given), channels)
        elif kind == "Delay":
            samples = self._samples(
                given["delay"], given.get("delay_unit") or given.get("unit", "ms")
            )
            chain.delay(
                samples if given.get("subsample") or samples < 0 else int(samples + 0.5), channels
            )
        elif kind == "Conv":
            chain.convolve(self._taps(given), channels)
        elif kind == "DiffEq":
            chain.ratio(given.get("b") or [1], given.get("a") or [1], channels)
        elif kind == "Dither":
            chain.sink["dither"] = given.get("type") != "None"
            if given.get("type") not in ("Flat", "None"):
                chain.notices.append(f"{name}: dither is triangular, with no noise shaping")
        elif kind == "Volume":
            chain.notices.append(f"{name}: its fader is left out; the `volume` node is for all")
        else:
            self._other(name, kind, given, channels)

    def _other(
        self, name: str, kind: str, given: dict[str, Any], channels: list[int] | None
    ) -> None:
        chain = self.chain
        channels = self._channels(given.get("process_channels")) if channels is None else channels
        node: dict[str, Any]
        if kind == "Loudness":
            node = {"name": "volume", "type": "loudness", "reference_db": given["reference_level"]}
            node |= {f"{side}_boost_db": given.get(f"{side}_boost", 10) for side in ("low", "high")}
            if given.get("attenuate_mid"):
                raise ValueError("`attenuate_mid` cannot be converted; turn it off")
            if node not in chain.nodes:  # a step for each channel is usual
                chain.add(node)
                chain.notices.append(f"{name}: is the `volume` node, and acts on every channel")
        elif kind == "Compressor":
            node = {"name": name, "type": "compressor", "threshold_db": given["threshold"]}
            node |= {"ratio": given["factor"], "makeup_db": given.get("makeup_gain", 0)}
            heard = self._channels(given.get("monitor_channels") or None)
            node |= {
                "channels": [c + 1 for c in channels or self._channels(None)],
                "sidechain": [c + 1 for c in heard],
            }
            chain.add(node | self._times(given, attack="attack", release="release"))
            chain.notices.append(
                f"{name}: follows the loudest channel's peaks, not their sum's level"
            )
            if "clip_limit" in given:
                chain.notices.append(f"{name}: its clipper is left out; add a `limiter` if need be")
        elif kind in ("Limiter", "Clipper", "LookaheadLimiter"):
            ceiling = given.get("clip_limit", given.get("limit", 0))
            node = {"name": name, "type": "limiter", "ceiling_db": ceiling}
            node |= (
                self._times(given, lookahead="attack", release="release")
                if "attack" in given
                else {"lookahead": 0}
            )
            if node not in chain.nodes[-1:]:
                chain.add(node)
                chain.notices.append(f"{name}: is a `limiter`, which turns every channel down")
        else:
            raise ValueError(f"{shown(kind)} cannot be converted; remove it")

    def _samples(self, value: float, unit: str) -> float:
        return float(value) * (1 if unit == "samples" else _SECONDS[unit] * self.chain.rate)

    def _times(self, given: dict[str, Any], **keys: str) -> dict[str, str]:
        samples = {
            own: self._samples(given[key], given.get(f"{key}_unit", "s"))
            for own, key in keys.items()
        }
        return {own: f"{1000 * each / self.chain.rate:g} ms" for own, each in samples.items()}

    def _taps(self, given: dict[str, Any]) -> np.ndarray:
        """As CamillaDSP takes them: at the pipeline's rate, whatever their file says."""
        kind, notice = given.get("type", "Raw"), self.chain.notices.append
        if kind in ("Values", "Dummy"):
            return np.array(given["values"] if kind == "Values" else [1], float)
        name = Path(self._filled(given["filename"]).replace("\\", "/"))
        places = self._path.parent / name, name, self._path.parent / name.name
        if not (path := next(filter(Path.is_file, places), None)):
            raise ValueError(f"there is no file {name}; put it beside the configuration")
        if kind == "Wav":
            taps, rate = read_taps(path, notice)
            if rate != self.chain.rate:
                notice(f"{path.name} is for {rate:g} Hz, and is used as it is, as CamillaDSP does")
            return taps.reshape(len(taps), -1)[:, given.get("channel", 0)]
        form, first = given.get("format", "TEXT"), given.get("skip_bytes_lines", 0)
        part = slice(
            first, first + given["read_bytes_lines"] if given.get("read_bytes_lines") else None
        )
        data = path.read_bytes()
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / f"{path.stem}.{'txt' if form == 'TEXT' else 'raw'}"
            copy.write_bytes(b"\n".join(data.splitlines()[part]) if form == "TEXT" else data[part])
            dtype = {"TEXT": None, "S24LE": "int24_in_32"}.get(form, form)
            try:
                return read_taps(copy, notice, TapsHints(dtype=dtype)).taps
            except InputError as error:
                raise ValueError(str(error).replace(str(copy), str(path))) from None


def _factor(given: dict[str, Any]) -> float:
    is_linear, gain = given.get("scale") == "linear", given.get("gain")
    factor = (1 if gain is None else gain) if is_linear else 10 ** ((gain or 0) / 20)
    return 0.0 if given.get("mute") else -factor if given.get("inverted") else factor


def _biquads(kind: str, given: dict[str, Any], rate: float) -> list[dict[str, Any]]:
    """Entries of `peq`'s `filters`."""

    def band(kind: str, hertz: float, gain_db: float, **width: float) -> dict[str, Any]:
        return {"type": kind, "frequency": hertz, "gain_db": gain_db, **width}

    if kind.removesuffix("FO") in _TYPES:
        entry = {_KEYS.get(key, key): value for key, value in given.items()}
        order = {"order": 1} if kind.endswith("FO") else {}
        return [{"type": _TYPES[kind.removesuffix("FO")], **entry, **order}]
    if kind == "Free":
        row = [1 if key == "a0" else given[key] for key in ("b0", "b1", "b2", "a0", "a1", "a2")]
        return [{"type": "biquad", "coefficients": row}]
    if kind == "GeneralNotch":
        zero, pole = (math.tan(math.pi * given[key] / rate) for key in ("freq_z", "freq_p"))
        top = np.array([1, 0, (zero / pole) ** 2])
        prototype = top / (top[2] if given.get("normalize_at_dc") else 1), (1, 1 / given["q_p"], 1)
        return [
            {
                "type": "biquad",
                "coefficients": bilinear(prototype, given["freq_p"] / rate)[0].tolist(),
            }
        ]
    if kind == "Tilt":
        half = given["gain"] / 2
        return [band("lowshelf", 110, -half, q=0.35), band("highshelf", 3500, half, q=0.35)]
    if kind == "FivePointPeq":
        kinds = {
            "ls": "lowshelf",
            "p1": "peaking",
            "p2": "peaking",
            "p3": "peaking",
            "hs": "highshelf",
        }
        return [
            band(own, given[f"f{k}"], given[f"g{k}"], q=given[f"q{k}"]) for k, own in kinds.items()
        ]
    if kind == "GraphicEqualizer":
        low, gains = given.get("freq_min", 20), given["gains"]
        width = math.log2(given.get("freq_max", 20000) / low) / len(gains)
        centres = (low * 2 ** (width * (index + 0.5)) for index in range(len(gains)))
        return [
            band("peaking", *pair, bandwidth=width)
            for pair in zip(centres, gains, strict=True)
            if pair[1]
        ]
    raise ValueError(f"{shown(kind)} cannot be converted; write it as single biquads")
