# Popa, Minkoff and Lou 2021, figure 8: the tensor nuclear norm against POCS and MSSA.
version: 1
vars:
  out: out
  report: true
  seed: 0
  gathers: 100
  traces: 60
  samples: 700
  missing: 0.6
  snr: null
  solver: tnn  # or pocs, mssa
seed: ${seed}
report: ${report}
stages:
  - synth:
      axes: [gather, trace]
      shape: ["${gathers}", "${traces}"]
      samples: ${samples}
      events: {plane: 3}
      peak_frequency: 20
      snr: ${snr}
  - decimate: {missing: "${missing}"}
  - complete: {solver: "${solver}"}
  - quality
  - write: {path: "${out}/popa_methods.npy"}
