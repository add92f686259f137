"""An LSL outlet of `raw`, and an inlet of `filtered`, which it saves."""

import sys

import numpy as np
import pylsl

x = np.load(sys.argv[1])
info = pylsl.StreamInfo("raw", "EEG", x.shape[1], 250, "double64", "peer")
info.set_channel_labels(["C3", "C4"])
info.set_channel_units("microvolts")
outlet = pylsl.StreamOutlet(info)
print("ready", flush=True)
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "filtered", timeout=60)[0])
inlet.open_stream(30)
described = inlet.info(30)
assert outlet.wait_for_consumers(30)
outlet.push_chunk(x)
np.save(sys.argv[2], [inlet.pull_sample(30)[0] for _ in x])
print(described.nominal_srate(), described.get_channel_labels(), described.get_channel_units()[0])
