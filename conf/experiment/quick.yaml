# @package _global_
# Both receivers at two capacities, on the 21-sector network with 2 users a sector.
defaults:
  - override /receivers: both
  - override /scenario: small_cluster

name: quick
fronthaul_mbps: [120, 320]
