# From an SSB receiver's recording of a BPSK satellite to a constellation and bits.
#   unsmear run pipelines/satellite.yaml --set audio.path=YOUR.wav
#   unsmear run pipelines/satellite.yaml --set tune.frequency=1500 --set sync.symbol_rate=1200
version: 1
block: 8192
plot: constellation.png
nodes:
  - {name: audio, type: file_source, path: satellite.wav}
  # The middle of the signal in the recording's spectrum, to within half the symbol rate.
  - {name: tune, type: tune, frequency: 12000}
  - {name: sync, type: synchronize, symbol_rate: 9600, modulation: bpsk}
  - {name: symbols, type: file_sink, path: symbols.npy}
  # The carrier's phase is known only up to a half turn, so senders put the bits in the changes.
  - {name: decide, type: decide, differential: true, output: bits}
  - {name: bits, type: file_sink, path: bits.npy}
