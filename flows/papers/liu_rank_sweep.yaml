# Liu, Sacchi and Chen 2022, section V: try equal ranks, then refine each matrix's own.
# The paper judges ranks against the true data; this flow judges them on withheld traces.
version: 1
vars:
  out: out
  report: true
  seed: 0
  midpoints: 20
  offsets: 10
  samples: 256
  missing: 0.9
  unfolding: half-ring
  ranks: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]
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
  - fft: {band: [0.9, 70]}
  - complete:
      solver: pmf
      unfolding: ${unfolding}
      rank: {values: "${ranks}"}
      alpha: 1
      split_time: false
      keep_recorded: true
  - select: {by: holdout, refine: true}
  - quality
  - write: {path: "${out}/liu_rank_sweep.sgy"}
