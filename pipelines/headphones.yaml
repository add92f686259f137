# Equalizes headphones from an AutoEq, Equalizer APO or REW file. `unsmear devices` lists devices.
#   unsmear run pipelines/headphones.yaml --set eq.path=ParametricEQ.txt --set out.device=USB
#   unsmear ctl set eq.path=/full/path/to/another.txt
version: 1
rate: 48000
block: 256
control: {endpoint: "tcp://127.0.0.1:5570"}
nodes:
  - {name: in, type: audio_source, channels: 2}
  - {name: volume, type: gain, stage: sound}
  - {name: eq, type: peq, path: headphones.txt, stage: sound}
  - {name: limit, type: limiter, stage: sound}
  - {name: out, type: audio_sink, max_gain_db: 12}
