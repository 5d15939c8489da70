# Where Ely, Aeron, Hao and Kilmer 2015 report that their method fails: every second line of shots
# is missing. Set `solver` to see what others make of the same gaps.
version: 1
vars:
  out: out
  report: true
  seed: 0
  stations: 16
  samples: 192
  keep_every: 2
  along: source_x
  solver: tnn
seed: ${seed}
report: ${report}
stages:
  - synth:
      axes: [source_x, source_y, receiver_x, receiver_y]
      shape: ["${stations}", "${stations}", "${stations}", "${stations}"]
      samples: ${samples}
      dt: 0.006
      spacing: 50
      events: {scatterers: 3}
      velocity: 3000
      peak_frequency: 15
  - decimate: {keep_every: "${keep_every}", along: "${along}"}
  - complete: {solver: "${solver}"}
  - quality
  - write: {path: "${out}/ely_regular_gaps.sgy"}
