"""The tags by which a stream says what symbols it carries."""

from typing import NamedTuple

from unsmear.nodes.core.stream import Stream


class SymbolFormat(NamedTuple):
    modulation: str | None = None
    #: In baud.
    symbol_rate: float | None = None
    #: Of the root-raised-cosine pulse, until a matched filter has been applied.
    rolloff: float | None = None
    span: int | None = None
    #: How many of the first symbols an equalizer upstream spends on training.
    training: int = 0


def symbol_format(stream: Stream) -> SymbolFormat:
    tags = stream.tags
    return SymbolFormat(**{key: tags[key] for key in SymbolFormat._fields if key in tags})
