# Runs until it is stopped, for trying `unsmear ctl` from another terminal:
#   unsmear ctl set 'room.taps=[1, -0.5]' hiss.snr_db=30
#   unsmear ctl get eq
#   unsmear ctl stop
version: 1
rate: 48000
realtime: true
control: {endpoint: "tcp://127.0.0.1:5570"}
nodes:
  - {name: test, type: signal, kind: white, seed: 1}
  - {name: room, type: channel, taps: [1, 0.6667, 0.3333]}
  - {name: hiss, type: noise, snr_db: 50, seed: 2}
  - {name: eq, type: lms, length: 32, step: auto, reference: test, delay: 8}
  - {name: out, type: null_sink}
