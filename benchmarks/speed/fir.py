"""`fir` at every length, in blocks of 8,192. Peers may take larger blocks, or the whole signal."""

import ctypes
import time
import timeit

import numpy as np

from benchmarks.peers import convolvers
from benchmarks.peers.brutefir import brutefir
from benchmarks.peers.c_code import build, pointer
from benchmarks.peers.ffmpeg import afir
from benchmarks.speed.table import Row, row_of
from benchmarks.timing import (
    BLOCK,
    Contender,
    Missing,
    Spread,
    Timed,
    compare,
    difference_db,
    figure,
    in_blocks,
)
from unsmear.nodes import Fir

#: Powers of two; where we add a level of partitions; and where GNU Radio's FFT is best filled.
LENGTHS = sorted([*(2**power for power in range(3, 17)), 129, 1665, 4609, 25601, 32769])
#: Every peer is tried at these. Elsewhere those that are several times behind the rest stay out.
FULL_FIELD = (8, 64, 2048, 65536)
LONGEST_DIRECT = 64


def rows():
    np.empty(2**25 - 2**16, np.uint8)  # once this is freed, glibc keeps scipy's temporaries mapped
    races = {length: race(length) for length in LENGTHS}
    yield row_of(races[64], 4)
    yield share_of_peak(64)
    worst = min(LENGTHS, key=lambda each: races[each].ratio.median if races[each].peer else np.inf)
    title = f"FIR, 8 to 65,536 taps, at its worst: {worst:,}"
    yield row_of(races[worst]._replace(title=title), 1.1)


def signal_and_taps(length, samples):
    rng = np.random.default_rng(length)
    taps = rng.standard_normal(length)
    taps *= convolvers.NORM / np.linalg.norm(taps)
    return rng.standard_normal(samples, np.float32), taps.astype(np.float32)


def ours(x, taps, block=BLOCK):
    return Contender("unsmear", lambda: in_blocks(Fir(taps=taps).process, x, block=block), len(x))


def race(length):
    covering = 1 << (length - 2).bit_length()  # the least power of two from length - 1 up
    # Filters that stream go round a short signal. The others need many filter lengths at once.
    x, taps = signal_and_taps(length, max(16 * BLOCK, 16 * covering))
    few, many = x[: 16 * BLOCK], 2**23 if length <= BLOCK else 2**22
    partition = min(max(2 * covering, 2048), 16384)
    peers = [
        convolvers.whole_signal("scipy oaconvolve", x, taps),
        convolvers.whole_signal("scipy fftconvolve", x, taps),
        convolvers.liquid(few, taps, frame=max(covering, 128)),
        convolvers.gnuradio("fft_filter_fff", few, taps, 2**23),
        afir(few, taps, partition, partition, many),
    ]
    if length <= LONGEST_DIRECT:
        peers.append(convolvers.whole_signal("numpy convolve", x, taps))
    if length in FULL_FIELD:
        peers += [
            convolvers.pedalboard(few, taps, min(max(covering, 512), 32768)),
            brutefir(few, taps, max(covering, 2048), 2**20),
        ]
    if length in FULL_FIELD and length <= LONGEST_DIRECT:
        peers += [
            convolvers.whole_signal("scipy lfilter", x, taps),
            convolvers.liquid(x, taps),
            convolvers.gnuradio("fir_filter_fff", few, taps, 2**22),
        ]
    title = f"FIR, {length:,} taps"
    ranked = heat(title, ours(few, taps), peers)
    # A heat can misjudge, so more peers run the full race where the result is near its target.
    finalists = 3 if length == 64 else 1 if 8 < length <= 1024 else 2
    return compare(title, ours(few, taps), ranked[:finalists])


def heat(title, own, peers):
    """Check every peer and time it briefly. Returns those present, fastest first."""
    expected, results = np.concatenate(own.prepare()()), []
    print(f"{title}: heat")
    for peer in peers:
        try:
            output, speed = _output_and_speed(peer)
        except (Missing, ImportError) as error:
            print(f"  {peer.name:36} missing: {error}")
            continue
        if not (difference := difference_db(expected, output)) <= -80:
            raise SystemExit(f"{title}: {peer.name} differs from ours by {difference:.1f} dB")
        results.append((speed, peer))
        print(f"  {peer.name:36}{figure(speed):>8} MS/s   outputs differ by {difference:.1f} dB")
    return [peer for _, peer in sorted(results, key=lambda result: -result[0])]


def _output_and_speed(peer):
    work = peer.prepare()
    if isinstance(first := work(), Timed):
        return np.concatenate(first.blocks), peer.samples / first.seconds / 1e6
    output = np.concatenate(first)
    return output, peer.samples / min(timeit.repeat(work, number=1, repeat=3)) / 1e6


def share_of_peak(length, rounds=25):
    """Our multiply-adds a second over those of a loop that does nothing else, turn by turn."""
    title = f"FIR, {length} taps, of the core's peak"
    x, taps = signal_and_taps(length, 16 * BLOCK)
    try:
        loop = build("multiply_add.c").multiply_add
    except Missing as error:
        return Row(title, "", f"missing: {error}", "", "75%")
    loop.restype, work = ctypes.c_long, ours(x, taps).prepare()

    def peak():
        return loop(ctypes.c_long(20000), pointer(np.full(16, 0.5, np.float32)))

    def own():
        return len(work()) * BLOCK * length

    rates = np.array([[_rate(own), _rate(peak)] for _ in range(rounds)]) / 1e9
    share, (achieved, most) = Spread.of(100 * rates[:, 0] / rates[:, 1]), np.median(rates, axis=0)
    print(f"{title}\n  {figure(achieved)} of {figure(most)} G multiply-adds a second: {share}%")
    against = f"multiply-adds alone, {figure(most)}"
    return Row(title, f"{figure(achieved)} G/s", against, f"{share}%", "75%", share.median >= 75)


def _rate(count_of_work, repeats=21):
    rates = []
    for _ in range(repeats):
        began = time.perf_counter()
        rates.append(count_of_work() / (time.perf_counter() - began))
    return np.median(rates)
