# A pool of designs shares the time, so as to maximise the utility.
defaults:
  - all
  - /fair_utility@_global_
  - _self_

kind: time_shared
designs: 96 # the most in the pool
rounds: null # the most designs to make; null is 200, and falls to 64 for many users
gap: 1.0e-3 # stop once new designs beat the schedule by no larger share
