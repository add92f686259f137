version: 1
rate: 8000
placement: inline
realtime: true
record: recording
nodes:
  - {name: voice, type: signal, duration: 2000}
  - {name: hiss, type: noise, snr_db: 40}
  - {name: room, type: channel, taps: [1, 0.5]}
  - {name: eq, type: lms, length: 8, step: 0.3, delay: 2, reference: voice}
  - {name: echo, type: "own.py:Echo"}
  - {name: out, type: file_sink, path: recorded.npy}
schedule:
  - {at: 1500, changes: {room: {taps: [1, -0.3]}}}
