# Plays the sound input through a room correction.
#   unsmear measure      writes room.wav, and prints the design command that writes inverse.json
#   unsmear run pipelines/room.yaml --set music.device=NAME --set speakers.device=NAME
# `unsmear devices` lists the names. The input must be your music: a microphone would howl.
# After designing again, swap the new filter in without a click:
#   unsmear ctl set eq.taps=inverse.json
version: 1
rate: 48000
block: 256
control: {endpoint: "tcp://127.0.0.1:5570"}
nodes:
  - {name: music, type: audio_source, stage: room}
  # Room for the filter's boost, so that the limiter is only a safety net.
  - {name: volume, type: gain, gain_db: -6, stage: room}
  - {name: eq, type: fir, taps: inverse.json, max_length: 65536, stage: room}
  - {name: limiter, type: limiter, stage: room}
  # Enough for a desktop's sound server. On JACK, or straight to a card, try less.
  - {name: speakers, type: audio_sink, max_gain_db: 12, latency: 40 ms, stage: room}
