"""An Equalizer APO `config.txt`, with the files that it includes, as a `Chain`."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from unsmear.design.rooms.target_curve import minimum_phase_taps
from unsmear.errors import InputError, shown
from unsmear.formats.coefficients.reader import load_taps
from unsmear.formats.imports.chain import Chain
from unsmear.formats.imports.equalizer_apo import read_filter_list, reader_for, text_of
from unsmear.formats.imports.minidsp import lists_biquads
from unsmear.formats.speakers import WAV_ORDER, speaker_named
from unsmear.formats.text.numbers import parse_real

MAX_FILES = 256
_UNSUPPORTED = {
    **dict.fromkeys(("if", "elseif", "else", "endif", "eval"), "keep only the lines that apply"),
    "vstplugin": "remove the line",
    "loudnesscorrection": "remove the line, and add a `loudness` node afterwards",
}


def import_apo(path: Path, rate: float, channels: int | None, device: str | None) -> Chain:
    """With no count of `channels`: stereo, 5.1 or 7.1, whichever has all that the file names."""
    for count in (channels,) if channels else (2, 6, 8):
        reader = _Config(Chain(rate, count), device)
        reader.read(path)
        if not reader.lacks_channels:
            break
    chain = reader.chain
    if len(reader.devices) > 1 and not device:
        choices = ", ".join(map(shown, reader.devices))
        chain.refusals.append(f"{path} is for several devices; give --device with one of {choices}")
    elif reader.devices and not device:
        chain.notices.append("`Device` is left out; choose the output with `device` on the sink")
    if chain.channels > count:
        chain.mix(np.eye(count, chain.channels))
    if count > 2:
        chain.source["channels"] = chain.sink["channels"] = reader.names[:count]
    if not (chain.nodes or chain.refusals or reader.found_any):
        raise InputError(f"{path} holds no Equalizer APO commands; name its config.txt")
    return chain


class _Config:
    def __init__(self, chain: Chain, device: str | None) -> None:
        self.chain, self._device, self._real = chain, device, chain.channels
        order = ("FL", "FR", "RL", "RR") if chain.channels == 4 else WAV_ORDER
        #: The device's channels, and then those that `Copy` has made.
        self.names: list[str | int] = [*order, *range(9, chain.channels + 1)][: chain.channels]
        self.devices: list[str] = []
        self.lacks_channels = self.found_any = False
        self._selected, self._applies, self._playing = list(range(chain.channels)), True, True
        self._reading: list[Path] = []
        self._files, self._named = 0, set[str]()

    def read(self, path: Path) -> None:
        self._files += 1
        if path.resolve() in self._reading or self._files > MAX_FILES:
            raise ValueError(f"{path} includes itself, or is past the limit of {MAX_FILES} files")
        if lists_biquads(text := text_of(path)):
            for entry in read_filter_list(path, self.chain.notices.append).filters.values():
                self.chain.filter(entry, self._selected)
            return
        # What an included file selects ends with it.
        selected, (lines, reader) = self._selected, reader_for(text)
        self._reading.append(path.resolve())
        for reader.line_number, line in enumerate(lines, 1):
            with self.chain.converting(f"{path}, line {reader.line_number}"):
                command, colon, rest = (part.strip() for part in line.partition(":"))
                if colon and self._command(command.lower(), rest, path):
                    continue
                reader.preamp_db = 0
                reader.parse_line(line)
                self.chain.gain(10 ** (reader.preamp_db / 20), self._selected)
                if reader.filters:
                    self.chain.filter(reader.filters.popitem()[1], self._selected)
        self.chain.notices += [f"{path.name}, {remark}" for remark in reader.remarks]
        self.found_any |= reader.found_any
        self._reading.pop()
        self._selected = selected

    def _command(self, command: str, text: str, path: Path) -> bool:
        """False if the line is one for a plain list of filters."""
        chain, selected = self.chain, self._selected
        if command == "device":
            is_for_all = text.lower() == "all"
            self.devices += [] if is_for_all or text in self.devices else [text]
            self._applies = is_for_all or (self._device or "").lower() in text.lower()
        elif command == "stage":
            self._playing = "mix" in text.lower()
            chain.notices += [] if self._playing else [f"{path.name}: `Stage: {text}` is left out"]
        elif not (self._applies and self._playing):
            pass
        elif command in _UNSUPPORTED or "`" in text:
            remedy = _UNSUPPORTED.get(command, "write the expression's value in its place")
            raise ValueError(f"{shown(command)} cannot be converted; {remedy}")
        elif command == "include":
            self.read(_located(text, path.parent))
        elif command == "channel":
            words = text.replace(",", " ").split()
            every = "all" in map(str.lower, words)
            self._selected = sorted(range(chain.channels) if every else {*map(self._index, words)})
        elif command == "delay":
            if not (match := re.fullmatch(r"(\S+?) ?(ms|samples)", text, re.I)):
                raise ValueError(f"{shown(text)} is not a delay; write '1.5 ms' or '48 samples'")
            samples = _number(match[1]) * (chain.rate / 1000 if len(match[2]) == 2 else 1)
            chain.delay(int(samples + 0.5) if samples >= 0 else samples, selected)
        elif command == "convolution":
            taps = load_taps(_located(text, path.parent), chain.rate, chain.notices.append)
            columns = taps.reshape(len(taps), -1).T
            for turn, channel in enumerate(selected):
                chain.convolve(columns[turn % len(columns)], [channel])
        elif command == "graphiceq":
            pairs = [pair.split() for pair in text.split(";") if pair.strip()]
            if any(len(pair) != 2 for pair in pairs):
                raise ValueError("is not pairs of Hz and dB; write '25 -3; 40 0; 63 2'")
            points = sorted({_number(hertz): _number(db) for hertz, db in pairs}.items())
            chain.convolve(minimum_phase_taps(points or [(1, 0)], chain.rate), selected)
        elif command == "copy":
            self._copy(text)
        elif match := re.fullmatch(r"ON IIR Order (\d+) Coefficients (.*)", text, re.I):
            values, count = list(map(_number, match[2].split())), int(match[1]) + 1
            if len(values) != 2 * count:
                raise ValueError(f"has {len(values)} coefficients; this order takes {2 * count}")
            chain.ratio(values[:count], values[count:], selected)
        else:
            return False
        return True

    def _index(self, word: str) -> int:
        if word.isdecimal() and 1 <= int(word) <= len(self.names):
            return int(word) - 1
        name = speaker_named(word) or word.upper()
        self._named.add(name)
        # In 5.1 the surround pair goes by either name, but a file that uses both is for 7.1.
        if self._real == 6:
            self.lacks_channels |= all(self._named & pair for pair in ({"SL", "SR"}, {"RL", "RR"}))
            name = {"SL": "RL", "SR": "RR"}.get(name, name)
        if name in self.names:
            return self.names.index(name)
        self.lacks_channels |= word.isdecimal() or bool(speaker_named(word))
        raise ValueError(f"there is no channel {shown(word)} among {self._real}; see --channels")

    def _copy(self, text: str) -> None:
        """All of a line's sums are of the channels as they were before it."""
        before, rows = len(self.names), {}
        for assignment in re.sub(r" ?([=+*]) ?", r"\1", text).split():
            target, equals, terms = assignment.partition("=")
            if not equals:
                raise ValueError(f"{shown(assignment)} is not a sum; write L=0.5*L+0.5*R")
            row = np.zeros(before)
            for term in terms.split("+"):
                factor, _, source = term.rpartition("*")
                if not factor and (source == "0" or re.fullmatch(r"-?\d*[.,]\d*", source)):
                    if _number(source):
                        raise ValueError(f"the constant {source} cannot be converted; remove it")
                    continue
                in_db = factor.lower().endswith("db")
                value = _number(factor[:-2] if in_db else factor or "1")
                row[self._index(source)] += 10 ** (value / 20) if in_db else value
            rows[target] = row
        for target in rows:
            if not (target.isdecimal() or speaker_named(target) or target.upper() in self.names):
                self.names.append(target.upper())
        matrix = np.eye(len(self.names), before)
        try:
            for target, row in rows.items():
                matrix[self._index(target)] = row
        finally:
            self.chain.mix(matrix, "copy")


def _number(text: str) -> float:
    try:
        return parse_real(text, "," in text)
    except ValueError:
        raise ValueError(f"{shown(text)} is not a number") from None


def _located(text: str, folder: Path) -> Path:
    """In any case, as on Windows. Of a path from another machine, the longest end that fits."""
    parts = PureWindowsPath(text.strip('"')).parts
    if (folder / text).is_file():
        return folder / text
    for start in range(len(parts)):
        path = folder
        for part in parts[start:]:
            alike = (p for p in path.glob("*") if p.name.lower() == part.lower())
            path = path / part if (path / part).exists() else next(alike, path / part)
        if path.is_file():
            return path
    raise ValueError(f"there is no file {shown(text)}; put it in {folder}")
