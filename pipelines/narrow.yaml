# A narrow-band kernel run two ways: as a plain FIR, and as a multirate filter at a fifth of the
# multiplies. `mse_db` is the difference between them.
#   unsmear run pipelines/narrow.yaml
version: 1
rate: 48000
nodes:
  - {name: noise, type: signal, seed: 1, duration: 5 s}
  - {name: exact, type: fir, taps: narrow.txt}
  - {name: cheap, type: multirate, kernel: narrow.txt, snr_db: 29, input: noise}
  - {name: difference, type: score, reference: exact}
