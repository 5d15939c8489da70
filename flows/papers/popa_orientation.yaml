# Popa, Minkoff and Lou 2021, figure 13: the tensor nuclear norm with any two of gather, trace and
# time as its slice. The complete data is written too, for `flowcore_tnn.coherence`.
version: 1
vars:
  out: out
  report: true
  seed: 0
  gathers: 100
  traces: 60
  samples: 700
  missing: 0.6
  rows: trace
  columns: gather
seed: ${seed}
report: ${report}
stages:
  - synth:
      axes: [gather, trace]
      shape: ["${gathers}", "${traces}"]
      samples: ${samples}
      events: {plane: 3}
      peak_frequency: 20
  - write: {path: "${out}/popa_complete.npy"}
  - decimate: {missing: "${missing}"}
  - complete:
      solver: tnn
      orientation: ["${rows}", "${columns}"]
  - quality
  - write: {path: "${out}/popa_orientation.npy"}
