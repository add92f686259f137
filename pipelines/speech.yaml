# Restores a recording that went through a short channel and picked up noise.
#   unsmear run pipelines/speech.yaml --set voice.path=YOUR.wav --set out.path=restored.wav
version: 1
block: 256
nodes:
  - {name: voice, type: file_source, path: speech.wav}
  - {name: room, type: channel, taps: [1, 0.6667, 0.3333]}
  - {name: hiss, type: noise, snr_db: 60, seed: 1}
  - {name: eq, type: lms, length: 16, step: auto, reference: voice, delay: 0}
  - {name: out, type: file_sink, path: restored.wav}
