# @package _global_
# What do estimation and fronthaul cost a cell-free network? See docs/cell-free.md.
defaults:
  - override /scenario: cell_free

name: cell_free
scenario: # the book's density of BSs and its four users a pilot, on a smaller square
  stations: 36
  users: 16
  side_m: 600.0
  pilot_length: 4
  fading_draws: 8
csi: [perfect, estimated]
utility: [sum, min]
fronthaul_mbps: [50, 100, 200, 400]
drops: 32
solver:
  max_iterations: 1000
  tolerance: 1.0e-4
  effort: 0 # with so many antennas to a user, a search gains little
