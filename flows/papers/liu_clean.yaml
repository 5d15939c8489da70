# Liu, Sacchi and Chen 2022, table II: four curved events without noise, by each unfolding.
version: 1
vars:
  out: out
  report: true
  seed: 0
  midpoints: 20
  offsets: 10
  samples: 256
  missing: 0.9
  unfolding: half-ring  # or tucker, train, square, ring
  sketch: false
  rank: 4
  # The published iteration is accelerate=false start=zeros shrinkage=0.
  accelerate: true
  start: smooth
  shrinkage: 1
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
  - decimate: {missing: "${missing}"}
  - fft: {band: [0.9, 70]}  # the first frequency of 256 samples is 0.98 Hz
  - complete:
      solver: pmf
      unfolding: ${unfolding}
      sketch: ${sketch}
      rank: ${rank}
      alpha: 1
      accelerate: ${accelerate}
      start: ${start}
      shrinkage: ${shrinkage}
      split_time: false
      keep_recorded: true
  - quality
  - write: {path: "${out}/liu_clean.sgy"}
