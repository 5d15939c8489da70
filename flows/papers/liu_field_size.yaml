# The size and settings of the field example of Liu, Sacchi and Chen 2022, on synthetic traces:
# 277,248 cells of 601 samples. The gathers take 733 MB.
version: 1
vars:
  out: out
  report: true
  seed: 0
  inlines: 38
  crosslines: 76
  offsets: 12
  azimuths: 8
  samples: 601
  events: 16
  missing: 0.94
  snr: 1
seed: ${seed}
report: ${report}
stages:
  - synth:
      axes: [midpoint_x, midpoint_y, offset, azimuth]
      shape: ["${inlines}", "${crosslines}", "${offsets}", "${azimuths}"]
      samples: ${samples}
      spacing: [20, 20, 400, 45]
      events: {curved: "${events}"}
      dip: 0.001  # what is left after NMO
      peak_frequency: 22
      snr: ${snr}
      noise_band: [1, 65]
  - decimate: {missing: "${missing}"}
  - window:
      size: {midpoint_x: 20, midpoint_y: 20, offset: 12, azimuth: 8, time: 100}
      overlap: 0.25
  - fft: {band: [1, 65]}
  - complete: {solver: pmf, unfolding: half-ring, sketch: true, rank: 5, alpha: 0.4}
  - quality
  - write: {path: "${out}/liu_field_size.sgy"}
  - stack
  - write: {path: "${out}/liu_field_size_stack.sgy"}
