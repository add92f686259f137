"""`tune` and `synchronize` beside a GNU Radio receiver on satellite recordings: speed, frames."""

import runpy
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.peers.gnuradio import flowgraph
from benchmarks.speed import one_core
from benchmarks.timing import ROUNDS, Missing, Spread, figure, in_blocks
from unsmear.nodes import Synchronize, Tune

RECORDINGS = {
    **dict.fromkeys(("picsat_9k6", "entrysat"), (12000, 9600)),
    **dict.fromkeys(("pwsat2", "gr01", "picsat"), (1500, 1200)),
}
#: Bandwidths of GNU Radio's FLL, timing loop and Costas loop. It is given the best for each file.
LOOPS = [(0.002, 0.02, 0.05), (0.005, 0.06, 0.1), (0.01, 0.06, 0.2), (0.02, 0.02, 0.1)]
TURNS = 4
count_frames = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "ax25.py"))["count_frames"]


def _ours(x, rate, frequency, baud, down):
    tune = Tune(rate=rate, frequency=frequency, output_rate=rate / down)
    synchronize = Synchronize(rate=rate / down, symbol_rate=baud, modulation="bpsk")
    return in_blocks(lambda block: synchronize.process(tune.process(block)), x)


def _measure(path, frequency, baud):
    x, rate = soundfile.read(path, dtype="float32")
    # Both work at 5 samples a symbol. The silence lets the last symbols out.
    x, down = np.pad(x, (0, 400 * rate // baud)), rate // (5 * baud)
    symbols, signal = len(x) * baud // rate, (rate, frequency, baud, down)
    ours, theirs = _ours(x, *signal), []
    frames = count_frames(np.concatenate(ours()))
    for loops in LOOPS:
        arguments = dict(zip(("rate", "frequency", "baud", "down"), signal, strict=True))
        peer = flowgraph("", "receiver", TURNS * symbols, heard=x, bandwidths=loops, **arguments)
        theirs.append((count_frames(peer.prepare()().blocks[0][:symbols]), peer))
    their_frames, peer = max(theirs, key=lambda pair: pair[0])
    seconds = []
    for _ in range(ROUNDS):
        began = time.perf_counter()
        for _ in range(TURNS):
            ours()
        seconds.append((time.perf_counter() - began, peer.prepare()().seconds))
    speeds = TURNS * len(x) / np.array(seconds) / 1e6
    own, other = map(figure, np.median(speeds, axis=0))
    ratio = Spread.of(speeds[:, 0] / speeds[:, 1])
    print(f"  {path.name:16}{frames:4}{their_frames:11}{own:>9}{other:>11}   {ratio}", flush=True)


def main(cores="one", folder="../shared/data"):
    print(f"  {'':14}frames  GNU Radio     MS/s  GNU Radio   times as fast")
    try:
        for name, (frequency, baud) in RECORDINGS.items():
            path = Path(folder) / "radio" / f"{name}.wav"
            if not path.exists():
                raise SystemExit(f"there is no {path}; see docs/internals/test-data.md")
            with one_core() if cores == "one" else nullcontext():
                _measure(path, frequency, baud)
    except Missing as missing:
        raise SystemExit(f"GNU Radio is missing: {missing}") from None
