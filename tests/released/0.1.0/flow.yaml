version: 1
vars: {output: filled}
report: false
stages:
  - read: {path: shots.sgy}
  - nmo: {velocity: velocity.txt, stretch_mute: 2}
  - gain: {power: 1, balance: true}
  - bin: {axes: {source_x: 25, offset_x: 25}}
  - window: {size: {offset_x: 8}}
  - fft: {band: [2, 80]}
  - complete: {solver: pocs, iterations: {values: [20, 40]}}
  - ifft
  - select: {by: holdout}
  - remove_gain
  - write: {path: "${output}.sgy"}
  - write: {path: "${output}.su", byte_order: little}
  - write: {path: "${output}.npy", byte_order: big}
