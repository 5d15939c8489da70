# Wu, Bai, Zhang, Wang, Huang and Chen 2020, figures 8 to 10: hyperbolic events in stronger noise.
# The noise gives the incomplete data the paper's -13.73 dB, which the first `quality` measures.
version: 1
vars:
  out: out
  report: true
  seed: 0
  midpoints: 5
  offsets: 32
  samples: 101
  missing: 0.8
  snr: -20.57
  method: svd  # or factorization, the SVD-free form
  # The published iteration is rank=6 damping=null accelerate=false start=zeros.
  rank: null
  damping: 3
  accelerate: true
  start: smooth
  iterations: 10
seed: ${seed}
report: ${report}
stages:
  - synth:
      axes: [midpoint_x, midpoint_y, offset_x, offset_y]
      shape: ["${midpoints}", "${midpoints}", "${offsets}", "${offsets}"]
      samples: ${samples}
      spacing: [20, 20, 12.5, 12.5]
      events: {hyperbolic: 3}
      peak_frequency: 30
      snr: ${snr}
  - decimate: {missing: "${missing}"}
  - quality
  - fft: {band: [0, 100]}
  - complete:
      solver: mssa
      method: ${method}
      rank: ${rank}
      damping: ${damping}
      accelerate: ${accelerate}
      start: ${start}
      iterations: ${iterations}
  - quality
  - write: {path: "${out}/wu_hyperbolic.sgy"}
