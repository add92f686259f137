"""Fading from one engine to the next.

A change during a fade holds the mix where it is and fades from that, so the output never moves
faster than in a single fade.
"""

from dataclasses import dataclass

import numpy as np

from unsmear.nodes.core.engine import Engine

# Bounds the work when changes come faster than they fade: the next waits for the fade to end,
# unless it would be over sooner, as a mute is.
MAX_VOICES = 8


@dataclass
class Voice:
    """An engine that is `done` samples into a fade of `fade`; negative while it waits its turn."""

    engine: Engine
    fade: int = 0
    done: int = 0
    held: bool = False


def join(voices: list[Voice], engine: Engine, fade: int) -> list[Voice]:
    """Start fading to `engine` from the mix of `voices`."""
    if fade == 0:
        return [Voice(engine)]
    if len(voices) > 1 and voices[-1].done <= 0:
        voices = voices[:-1]  # never heard, so the newer change takes its place
    last = voices[-1]
    left = last.fade - last.done
    # Past twice the limit each fade is at most a quarter of the last, so the count stays bounded.
    overtakes = fade <= (left if len(voices) < 2 * MAX_VOICES else left // 4)
    if len(voices) >= MAX_VOICES and not overtakes:
        return [*voices, Voice(engine, fade, -left)]
    last.held = True
    return [*voices, Voice(engine, fade)]


def advance(voices: list[Voice], count: int) -> list[Voice]:
    """The voices still audible after `count` samples that were never made."""
    first_audible = 0
    for index, voice in enumerate(voices[1:], 1):
        voice.done = voice.done if voice.held else min(voice.done + count, voice.fade)
        first_audible = index if voice.done == voice.fade else first_audible
    return voices[first_audible:]


def blend(voices: list[Voice], inputs: tuple[np.ndarray, ...]) -> tuple[np.ndarray, list[Voice]]:
    """y[k] = (1 - k/fade) old[k] + (k/fade) new[k]. Returns y and the voices still audible."""
    y = voices[0].engine.run(*inputs)
    first_audible = 0
    for index, voice in enumerate(voices[1:], 1):
        old, y = y, voice.engine.run(*inputs).copy()
        count = len(y) if voice.held else min(len(y), voice.fade - voice.done)
        steps = voice.done + np.arange(count)[:, None] * (not voice.held)
        weight = np.maximum(steps / voice.fade, 0)
        y[:count] = (1 - weight) * old[:count] + weight * y[:count]
        voice.done += 0 if voice.held else count
        if voice.done == voice.fade:
            first_audible = index
    return y, voices[first_audible:]
