# Liu, Sacchi and Chen 2022, table III: four curved events in band-limited noise.
version: 1
vars:
  out: out
  report: true
  seed: 0
  midpoints: 20
  offsets: 10
  samples: 256
  missing: 0.9
  snr: 1
  unfolding: half-ring  # or tucker, train, square, ring
  sketch: false
  rank: 4
  # The published iteration is alpha=0.3 accelerate=false start=zeros shrinkage=0 split_time=false
  # tolerance=1e-4.
  alpha: null
  accelerate: true
  start: smooth
  shrinkage: 1
  split_time: true
  tolerance: null
seed: ${seed}
report: ${report}
stages:
  - synth:
      axes: [midpoint_x, midpoint_y, offset_x, offset_y]
      shape: ["${midpoints}", "${midpoints}", "${offsets}", "${offsets}"]
      samples: ${samples}
      spacing: [20, 20, 200, 200]
      events: {curved: 4}
      peak_frequency: 20
      snr: ${snr}
      noise_band: [0.9, 70]
  - decimate: {missing: "${missing}"}
  - fft: {band: [0.9, 70]}
  - complete:
      solver: pmf
      unfolding: ${unfolding}
      sketch: ${sketch}
      rank: ${rank}
      alpha: ${alpha}
      accelerate: ${accelerate}
      start: ${start}
      shrinkage: ${shrinkage}
      split_time: ${split_time}
      tolerance: ${tolerance}
  - quality
  - write: {path: "${out}/liu_noisy.sgy"}
