# @package _global_
# What do the downlink's designs deliver, beside the uplink's? See docs/downlink.md.
defaults:
  - override /scenario: small_cluster

name: downlink
schemes:
  - link: downlink
    compression: [independent, multivariate]
  - link: downlink
    method: [rzf, mr, baseline]
  - method: [sca, separate, baseline]
    receiver: mmse
fronthaul_mbps: [20, 40, 80, 160, 320]
drops: 48
