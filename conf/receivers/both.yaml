# @package _global_
# Part of experiment=quick. It comes before the scenario, which may then narrow it.
receiver: [mmse, sic]
