# @package _global_
# How much fronthaul does each quantizer need? See docs/quantizers.md.
defaults:
  - override /scenario: small_cluster

name: quantizers
report: quantizers
quantizer: [ideal, entropy_coded, lloyd_max, uniform, bfp]
schemes:
  - {}
  - {quantizer: lloyd_max, transform: per_antenna}
fronthaul_mbps: null # up to what block floating point needs, for any number of antennas
drops: 32
solver:
  tolerance: 1.0e-4
