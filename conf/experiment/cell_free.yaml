# @package _global_
# Centralised, distributed or small cells, at equal fronthaul? See docs/cell-free.md.
defaults:
  - override /scenario: cell_free

name: cell_free
scenario: # the book's density of BSs and its four users a pilot, on a smaller square
  stations: 36
  users: 16
  side_m: 600.0
  pilot_length: 4
  fading_draws: 64
method: [sca, fixed_power, l_mmse, lp_mmse, mr, small_cells]
fronthaul_mbps: [12.5, 25, 50, 100, 200, 400]
outage_mbps: 20.0
drops: 24
solver:
  max_iterations: 1000
  tolerance: 1.0e-4
  effort: 0 # with so many antennas to a user, a search gains little
