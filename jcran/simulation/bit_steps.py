"""The capacities at which a quantizer with integer bits can send more."""

import numpy as np
from jaxtyping import Float

from jcran.schemes.scheme import Scheme
from jcran.simulation.plan import Plan


def link_steps_mbps(plan: Plan, scheme: Scheme) -> list[Float[np.ndarray, " steps"]]:
    """For each link, the loads that it can have, from the fewest bits to the most."""
    counts, mhz = plan.source.antenna_counts.tolist(), plan.study.scenario.bandwidth_mhz
    return [mhz * scheme.quantization.link_loads_bits(count) for count in counts]


def mean_steps_mbps(plan: Plan, scheme: Scheme) -> Float[np.ndarray, " steps"]:
    """Each mean capacity at which some link, or the shared budget, holds a further step."""
    links, subbands = link_steps_mbps(plan, scheme), plan.joined_samples(scheme)
    # The subbands of a link take their steps in turn.
    links = [
        np.interp(
            np.arange(1, subbands * len(steps) + 1) / subbands, range(len(steps) + 1), [0, *steps]
        )
        for steps in links
    ]
    if scheme.split_row.optimised:
        means = links[0][0] * np.arange(1, sum(map(len, links)) + 1) / len(links)
    else:
        shares = zip(links, plan.link_shares(scheme), strict=True)
        means = np.concatenate([steps / share for steps, share in shares if share > 0])
    return np.unique(rounded_up(means))


def rounded_up(mbps: Float[np.ndarray, "*shape"] | float) -> Float[np.ndarray, "*shape"]:
    """To two decimals, so that a capacity typed in as it was printed holds the same bits."""
    return np.ceil(100 * np.asarray(mbps) - 1e-9) / 100
