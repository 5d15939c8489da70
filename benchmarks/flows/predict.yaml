# Processed shot records to traces at the positions of targets.txt.
vars: {survey: ., solver: auto, out: .}
stages:
  - read: {path: "${survey}/shots.sgy"}
  - nmo: {velocity: "${survey}/velocity.txt"}
  - bin:
      axes: {midpoint_x: 17.5, midpoint_y: 17.5, offset_x: 175, offset_y: 175}
      max_offset: 750
  - window: {size: {midpoint_x: 20, midpoint_y: 20}}
  - fft: {band: [2, 65]}
  - complete: {solver: "${solver}", onto: "${survey}/targets.txt"}
  - ifft
  - inverse_nmo
  - write: {path: "${out}/predicted.sgy"}
