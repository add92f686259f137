# Proakis C has a deep null inside its band. A linear equalizer fails, decision feedback is poor,
# and sequence detection (the Viterbi algorithm) is far ahead of both.
#   unsmear sweep pipelines/proakis_c.yaml
version: 1
nodes:
  - {name: tx, type: symbols, modulation: bpsk}
  - {name: path, type: channel, preset: proakis_c}
  - {name: hiss, type: noise, ebn0_db: 12, signal_power: 1}
  - {name: eq, type: rls, length: 31, forgetting: 1, reference: tx, delay: 17}
  - {name: score, type: score, reference: tx, skip: 5000}
sweep:
  alternatives:
    eq:
      linear: {}
      # These two go on from their own decisions after training.
      DFE: {type: rls, length: 15, feedback: 4, forgetting: 1, reference: tx, delay: 14, training: 5000}
      MLSE: {type: mlse, length: 5, reference: tx, training: 5000}
  grid:
    hiss.ebn0_db: {from: 6, to: 14, step: 2}
  seeds: 5
  min_symbols: 100000
  max_symbols: 400000
