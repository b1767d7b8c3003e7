"""One design for a fair utility: first-order steps, and the barrier solver where these stall."""

import jax.numpy as jnp

from jcran.model.band import Band
from jcran.model.whitened import Design, Whitened
from jcran.optimisation.ascent import SKIPPED, Outcome, Stopping, ascend, followed_by, not_started
from jcran.solvers.fair.barrier_step import BarrierStep
from jcran.solvers.fair.first_order import FirstOrderBandStep, FirstOrderStep

# The barrier solver's time grows as K^3 and its memory as K^2. Up to the first count of users it
# costs little more than a first-order step, and beyond the second it is left out.
FEW_USERS, MANY_USERS = 16, 128
_ITERATIONS_BEFORE_A_STALL = 100
_ROUGH_TOLERANCE = 1e-3  # which first-order steps meet without help


def ascend_fairly(problem: Whitened, start: Design, stopping: Stopping) -> Outcome:
    """One accelerated ascent, from a start in which every user with a weight has a rate."""
    weights, limit = problem.weights, stopping.max_iterations
    first = not_started(start, weights, stopping)
    if isinstance(problem, Band):
        return ascend(FirstOrderBandStep(problem), first, stopping)
    if len(weights) <= FEW_USERS:
        return ascend(BarrierStep(problem), first, stopping)
    if len(weights) > MANY_USERS:
        return ascend(FirstOrderStep(problem), first, stopping)
    until_a_stall = stopping._replace(max_iterations=jnp.minimum(limit, _ITERATIONS_BEFORE_A_STALL))
    first = ascend(FirstOrderStep(problem), first, until_a_stall)
    left, enough = (
        limit - first.iterations,
        first.converged & (stopping.tolerance >= _ROUGH_TOLERANCE),
    )
    second = ascend(
        BarrierStep(problem, known=first.multipliers),
        not_started(first.design, weights, stopping),
        stopping._replace(max_iterations=jnp.where(enough | (left <= 0), SKIPPED, left)),
        first_gain=jnp.where(first.converged, 3, 30) * stopping.tolerance,
    )
    return followed_by(first, second)._replace(
        converged=second.converged | (first.converged & (second.iterations == 0))
    )
