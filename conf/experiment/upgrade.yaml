# @package _global_
# Which links should be upgraded, and by how much? See docs/planning.md.
defaults:
  - override /scenario: small_cluster

name: upgrade
report: upgrade
receiver: mmse
fronthaul_mbps: null # the links that exist: a sites file's, or on the grid 20 Mbps
upgrade:
  target_rate_mbps: 10.0 # for every user
  outage_percent: 15.0 # the share of the users who may go without
  sizes_mbps: null # or a list of the links that can be bought
  link_costs: null # or the cost of one more Mbps on each link
  trials: null # the most cheaper combinations to try after the first plan
training_drops: 32 # to choose the upgrades
drops: 32 # to report on them
