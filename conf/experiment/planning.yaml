# @package _global_
# Where should a fronthaul budget go? See docs/planning.md.
defaults:
  - override /scenario: macro_pico

name: planning
report: planning
split: [equal, fixed, adaptive]
fronthaul_mbps: [20, 40, 60, 80, 120, 160, 240] # for the figures; the target has its own search
drops: 64
upper_bound: true
target_cell_rate_mbps: 55.0
solver:
  tolerance: 1.0e-4
