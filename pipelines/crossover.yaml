# A two-way crossover. Stereo in; out: left woofer, right woofer, left tweeter, right tweeter.
# Check the frequency and the order of the outputs before you connect a tweeter.
#   unsmear run pipelines/crossover.yaml --set out.device=USB
version: 1
rate: 48000
block: 256
control: {endpoint: "tcp://127.0.0.1:5570"}
nodes:
  - {name: in, type: audio_source, channels: 2}
  - {name: volume, type: gain, stage: sound}
  - {name: copies, type: mix, matrix: [[1, 0], [0, 1], [1, 0], [0, 1]], stage: sound}
  - name: split
    type: peq
    stage: sound
    filters:
      - {type: linkwitz_riley_lowpass, frequency: 2000, order: 4, channels: [1, 2]}
      - {type: linkwitz_riley_highpass, frequency: 2000, order: 4, channels: [3, 4]}
      - {type: gain, gain_db: 0, channels: [3, 4]}  # to match the tweeters' level
  - {name: limit, type: limiter, stage: sound}
  - {name: out, type: audio_sink, max_gain_db: 12}
