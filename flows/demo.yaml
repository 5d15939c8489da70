# Shot records to regular offset-vector-tile gathers and their stack. `flowcore demo` runs it.
version: 1
vars:
  solver: kriging
stages:
  - read: {path: shots.sgy}
  - nmo: {velocity: velocity.txt}
  - bin:
      axes: {midpoint_x: 15, midpoint_y: 15, offset_x: 150, offset_y: 150}
      max_offset: 450
  - window:
      size: {midpoint_x: 22, midpoint_y: 22}
      overlap: 0.25
  - fft: {band: [2, 80]}
  - complete: {solver: "${solver}"}
  - ifft
  - inverse_nmo
  - write: {path: gathers.sgy}
  - nmo: {velocity: velocity.txt}
  - stack
  - write: {path: stack.sgy}
