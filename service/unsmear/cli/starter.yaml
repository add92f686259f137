# A test signal is smeared by a channel, gets some noise, and is restored by an equalizer.
# Halfway the channel changes, and the equalizer has to learn it again.
version: 1
rate: 48000
block: 256
realtime: true        # false runs as fast as it can
plot: unsmear.png
# control: {endpoint: "tcp://127.0.0.1:5570"}     # lets `unsmear ctl` change it while it runs
nodes:
  # For a recording of your own, remove `rate` and use: {name: test, type: file_source, path: in.wav}
  - {name: test, type: signal, kind: white, duration: 6 s, seed: 1}
  - {name: room, type: channel, taps: [1, 0.6667, 0.3333]}
  - {name: hiss, type: noise, snr_db: 50, seed: 2}
  - {name: eq, type: lms, length: 32, step: auto, reference: test, delay: 8}
  # To keep the result: {name: out, type: file_sink, path: restored.wav}
  - {name: out, type: null_sink}
schedule:
  - {at: 3 s, changes: {room: {taps: [0.9, -0.5, 0.3, 0.1]}}}
