"""Three ways to feed a device from a ring, with the interpreter idle and with it busy.

Each plays on a fresh dummy JACK server. The ring is kept a quarter of a second ahead, so only the
callback is on trial. The busy thread holds the interpreter for about 10 ms at a time, as parsing a
long list of taps does.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from unsmear.devices.callback import Callback
from unsmear.devices.discovery import portaudio
from unsmear.devices.playback import Playback
from unsmear.devices.portaudio_supervisor import StreamSupervisor
from unsmear.devices.priority import SWITCH_SECONDS
from unsmear.devices.rings import Rings, Route

RATE, BLOCK, AHEAD = 48000, 256, 16384
SILENCE = np.zeros((BLOCK, 2), np.float32)
STREAM = {"device": "system", "channels": 2, "samplerate": RATE, "blocksize": BLOCK}


def main(seconds="20"):
    sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
    from sound_servers import jack

    print(f"xruns in {seconds} s{'idle':>28}{'busy':>8}")
    with tempfile.TemporaryDirectory() as folder:
        for name in CONTENDERS:
            counts = []
            for load in ("idle", "busy"):
                with jack(folder, RATE, BLOCK) as server:
                    command = [sys.executable, __file__, name, load, seconds]
                    done = subprocess.run(command, env=server.env, capture_output=True, check=True)
                counts.append(int(done.stdout))
            print(f"  {name:32}{counts[0]:8}{counts[1]:8}")


def _ours(folder, apart):
    path = os.path.join(folder, "0")
    route = Route("system", "JACK Audio Connection Kit", RATE, BLOCK, AHEAD, (), (1, 2), path=path)
    rings = Rings(route)
    counts, playback = rings.counts, Playback(rings)
    if apart:
        stream = StreamSupervisor(rings)
    else:
        move = Callback(rings)
        stream = portaudio().OutputStream(
            callback=lambda out, count, times, status: move(None, out, status), **STREAM
        )
        stream.start()

    def feed():
        while counts.written < counts.played + AHEAD:
            playback.write(SILENCE)

    def finish():
        xruns = counts.output_xruns
        stream.close()
        return xruns

    return feed, finish


def _rtmixer(folder):
    import rtmixer

    ring, mixer = rtmixer.RingBuffer(8, AHEAD), rtmixer.Mixer(**STREAM)

    def feed():
        while ring.write_available >= BLOCK:
            ring.write(SILENCE)

    def finish():
        mixer.stop()
        return mixer.stats.output_underflows

    feed()
    mixer.start()
    mixer.play_ringbuffer(ring)
    return feed, finish


CONTENDERS = {
    "Python, same process": lambda folder: _ours(folder, apart=False),
    "rtmixer": _rtmixer,
    "Python, own process (unsmear)": lambda folder: _ours(folder, apart=True),
}


def _trial(name, load, seconds):
    def parse():
        text = json.dumps(np.random.default_rng(1).normal(size=32768).tolist())
        while True:
            json.loads(text)

    sys.setswitchinterval(SWITCH_SECONDS)
    with tempfile.TemporaryDirectory() as folder:
        feed, finish = CONTENDERS[name](folder)
        if load == "busy":
            threading.Thread(target=parse, daemon=True).start()
        end = time.monotonic() + float(seconds)
        while time.monotonic() < end:
            feed()
            time.sleep(0.02)
        print(finish())


if __name__ == "__main__":
    _trial(*sys.argv[1:])
