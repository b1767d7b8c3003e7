# @package _global_
# What is it worth to share each power and each link across the band? See docs/wideband.md.
defaults:
  - override /scenario: small_cluster

name: wideband
scenario:
  subbands: 8
receiver: mmse
utility: [sum, log]
limits: [per_subband, band]
fronthaul_mbps: [10, 20, 40, 80, 160]
drops: 64
solver:
  tolerance: 1.0e-4
