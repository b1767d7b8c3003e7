# Every key. The experiment overrides some, and so does the default one. See docs/configuration.md.
defaults:
  - _self_
  - receivers: null
  - scenario: single_cluster
  - scheduler: all
  - experiment: quick
  - override hydra/help: jcran
  - override hydra/job_logging: none

name: custom
report: standard

# Each of these takes a value or a list. Every combination runs on the same drops.
# jcran --help lists the choices.
link: uplink # or downlink
method: sca # or your own, as package.module.function
compression: single_user
receiver: sic
clustering: none
cluster_size: null # the BSs in a disjoint or user-centric cluster
split: given
utility: sum # or log, or min
csi: estimated # with pilots; or ignore_error, or perfect
quantizer: ideal # or entropy_coded, lloyd_max, uniform, bfp
transform: designed # or per_antenna, for a real quantizer
max_dimensions: null # or the most that a BS forwards
limits: band # with subbands; or per_subband, or long_term for the fading draws too
lsfd: optimal # or nearly_optimal, or none, for the distributed methods
power_control: full # or fractional, for the methods of fixed powers
schemes: null # or a list of mappings, each overriding some of the keys above

fronthaul_mbps: 120 # the mean capacity of a link: a number or a list; null is a sites file's
total_fronthaul_mbps: null # or the sum over all links, in place of fronthaul_mbps
fronthaul_shares: null # or the relative capacity of each link
streams: 1
drops: null # 100 generated drops, or all of a file's
seed: 0
precision: float64 # or float32
solver:
  max_iterations: 500
  tolerance: 1.0e-5
  effort: 1 # 0 is one local ascent; more searches longer for the users to serve
  greedy_start: null # false starts every user; null is true, except under proportional fairness
  rho: 0.0
  history: false

outage_mbps: null # or the rate below which a user is in outage
power_model: # for the energy efficiency
  amplifier_efficiency: 0.4
  user_w: 0.1
  antenna_w: 0.2
  link_w: 0.825
  link_w_per_gbps: 0.25

upper_bound: false
training_drops: 32
target_cell_rate_mbps: 50.0
mantissa_bits: 9 # of the block floating point that report quantizers compares with
tolerated_loss_percent: 2.0
save_designs: false
export: null # csv, mat, or [csv, mat]
figure_size: null # screen, ieee_column or ieee_page; null is screen, or what a stored run had

chunk_size: null
memory_limit_gb: null
progress: true
cache: true
distributed:
  auto: false
  coordinator: null
  processes: null
  process_id: null

redraw: null # a finished run's directory, to report on again without solving
merge: null # a multirun's directory, to merge

hydra:
  job:
    name: jcran
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_sweep
  output_subdir: null # jcran writes .hydra itself, once it knows that the directory is free
  hydra_logging:
    root:
      level: WARNING
  callbacks:
    sweep:
      _target_: jcran.command.multirun.SweepHooks
