# Ely, Aeron, Hao and Kilmer 2015, figure 11: ten lambdas, chosen by the Kolmogorov-Smirnov
# crossing. The grid and the 16,060 recorded traces are those of their field survey.
version: 1
vars:
  out: out
  report: true
  seed: 0
  midpoints: 29
  offsets: 12
  samples: 64
  missing: 0.867385
  snr: 0
  lambdas: {from: 1e-3, to: 0.5, count: 10}
  by: ks  # or lcurve, holdout
seed: ${seed}
report: ${report}
stages:
  - synth:
      axes: [midpoint_x, midpoint_y, offset_x, offset_y]
      shape: ["${midpoints}", "${midpoints}", "${offsets}", "${offsets}"]
      samples: ${samples}
      spacing: [26, 52, 125, 125]
      events: {curved: 3}
      peak_frequency: 22
      snr: ${snr}
      noise_band: [1, 60]
  - decimate: {missing: "${missing}"}
  - fft: {band: [1, 60]}
  - complete: {solver: tnn, lambda: "${lambdas}"}
  - select: {by: "${by}"}
  - quality
  - write: {path: "${out}/ely_lambda.sgy"}
