# Processed shot records to offset-vector-tile gathers and their stack.
vars: {survey: ., solver: auto, out: .}
stages:
  - read: {path: "${survey}/shots.sgy"}
  - nmo: {velocity: "${survey}/velocity.txt"}
  - bin:
      axes: {midpoint_x: 17.5, midpoint_y: 17.5, offset_x: 175, offset_y: 175}
      max_offset: 650
  - window: {size: {midpoint_x: 20, midpoint_y: 20}}
  - fft: {band: [2, 65]}
  - complete: {solver: "${solver}"}
  - ifft
  - inverse_nmo
  - write: {path: "${out}/gathers.sgy"}
  - nmo: {velocity: "${survey}/velocity.txt"}
  - stack
  - write: {path: "${out}/stack.sgy"}
