"""The capacities at which a quantizer with integer bits can send more."""

import numpy as np
from jaxtyping import Float

from jcran.schemes.scheme import Scheme
from jcran.simulation.plan import Plan


def link_steps_mbps(plan: Plan, scheme: Scheme) -> Float[np.ndarray, " steps"]:
    """Each load that one link can have, from the fewest bits to the most."""
    bits = scheme.quantization.link_loads_bits(plan.source.shape[2])
    return plan.study.scenario.bandwidth_mhz * bits


def mean_steps_mbps(plan: Plan, scheme: Scheme) -> Float[np.ndarray, " steps"]:
    """Each mean capacity at which some link, or the shared budget, holds a further step."""
    steps, stations = link_steps_mbps(plan, scheme), plan.source.shape[0]
    if (subbands := plan.joined_samples(scheme)) > 1:  # each of which takes its steps in turn
        places = np.arange(1, subbands * len(steps) + 1) / subbands
        steps = np.interp(places, range(len(steps) + 1), [0, *steps])
    if scheme.split_row.optimised:
        means = steps[0] * np.arange(1, stations * len(steps) + 1) / stations
    else:
        shares = plan.link_shares(scheme)
        means = steps[:, None] / shares[shares > 0]
    return np.unique(rounded_up(means))


def rounded_up(mbps: Float[np.ndarray, "*shape"] | float) -> Float[np.ndarray, "*shape"]:
    """To two decimals, so that a capacity typed in as it was printed holds the same bits."""
    return np.ceil(100 * np.asarray(mbps) - 1e-9) / 100
