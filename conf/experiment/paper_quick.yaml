# @package _global_
# A rough draft of all the figures, on the full networks.
defaults:
  - paper
  - _self_

name: paper_quick
drops: 2
fronthaul_mbps: [40, 120, 320]
scheduler:
  slots: 20
solver:
  tolerance: 3.0e-3
paper:
  fronthaul_mbps: [120, 240, 360, 480]
  cluster_sizes: [2, 4, 6]
  time_sharing:
    rounds: 20
