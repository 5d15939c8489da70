# Ely, Aeron, Hao and Kilmer 2015, figure 5: three point scatterers under a grid of shots and
# receivers, completed as one 5-D tensor or frequency by frequency.
version: 1
vars:
  out: out
  report: true
  seed: 0
  stations: 16
  samples: 192
  missing: 0.6
  snr: null
  lambda: 0
  per_frequency: false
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
      snr: ${snr}
  - decimate: {missing: "${missing}"}
  - complete:
      solver: tnn
      lambda: ${lambda}
      per_frequency: ${per_frequency}
  - quality
  - write: {path: "${out}/ely_scatterers.sgy"}
