"""Successive convex approximation for a fair utility U.

Each convex step maximises U(r) subject to r_k <= the concave bound on R_k of `solvers.sca`, and to
the bounds on the loads. A step beyond its answer would upset the balance between the users, which
the minimum rate feels at once.

So each pass models the problem at a point ahead, and judges the answer itself.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jcran.compute import linalg
from jcran.model import fronthaul
from jcran.model.whitened import Design, Whitened
from jcran.solvers import barrier, candidates, surrogate
from jcran.solvers.candidates import Scored
from jcran.solvers.fair import convex_step
from jcran.solvers.loop import iterate, select
from jcran.solvers.proposal import Progress, Proposal, extrapolate, has_transform, step_in_gain
from jcran.solvers.sca import FIRST_GAIN, Data
from jcran.solvers.stopping import SKIPPED, Outcome, Stopping, not_started, recent_gain, record

_MOST_NEWTON_STEPS = 60
_MORE_DAMPING, _LESS_DAMPING = 4.0, 1.2
_ERROR_SHARE = 0.1  # of the recent gain: how far a convex step may be from its optimum


class _State(NamedTuple):
    """`proposal.candidate` is the point ahead, and `streak` counts the answers kept in a row."""

    best: Outcome
    proposal: Proposal
    gain: Float[Array, ""]
    streak: Int[Array, ""]
    damping: Float[Array, ""]
    done: Bool[Array, ""]


def solve(
    problem: Whitened,
    start: Design,
    stopping: Stopping,
    accelerated: bool = True,
    rho: Float[Array, ""] | None = None,
) -> Outcome:
    """Ascend from a start in which every user with a weight has a rate."""
    weights, one = problem.weights, jnp.ones((), problem.weights.dtype)
    start = start._replace(beamformers=jnp.where(weights[:, None, None] > 0, start.beamformers, 0))
    limited = start.quantizers is not None and problem.fixed_bits is None
    limits = len(fronthaul.limits(problem)[1]) if limited else 0
    cold = barrier.PathPoint(jnp.full(limits + len(weights), jnp.nan, one.dtype), one)
    state = _State(
        not_started(problem, start, stopping)._replace(iterations=jnp.int32(-1)),
        Proposal(start, start, cold),
        FIRST_GAIN * one,
        jnp.int32(0),
        one * (1 if accelerated else jnp.inf),
        jnp.equal(stopping.max_iterations, SKIPPED),
    )
    best = iterate(partial(_step, accelerated), Data(problem, stopping, rho), state).best
    return best._replace(iterations=jnp.maximum(best.iterations, 0))


def _step(accelerated: bool, data: Data, state: _State) -> _State:
    """The first pass also scores the start."""
    (problem, stopping, rho), first = data, state.best.iterations < 0
    ahead = candidates.score(problem, state.proposal, accelerated)
    path = select(first, _cold_start(problem, ahead), state.proposal.warm_start)
    before = select(first, _moved_to(state.best, ahead, path, 0), state.best)

    answer, further, path = _convex_step(problem, ahead, path, state, accelerated, rho)
    scored = candidates.score(problem, Proposal(answer, further, path), accelerated)
    allowed = (stopping.max_iterations > 0) & (before.objective > 0) & problem.weights.any()
    kept, iteration = allowed & (scored.objective >= before.objective), before.iterations + allowed
    best = select(kept, _moved_to(before, scored, path, iteration), before)

    # Overshooting says nothing about how near the top is; a refused step from the best design does.
    gain = recent_gain(state.gain, before.objective, best.objective)
    gain = jnp.where(kept | (state.streak == 0), gain, state.gain)
    converged = (allowed & (gain < stopping.tolerance)) | ~problem.weights.any()
    streak = jnp.where(kept & accelerated, state.streak + 1, 0)
    damping = jnp.where(state.streak == 0, _MORE_DAMPING, 1) * state.damping
    progress = Progress(best.objective, gain, streak + 1, iteration)
    further = scored.proposal.stepped
    onward = Proposal(extrapolate(ahead.proposal.stepped, further, progress), further, path)
    warm_start = select(jnp.isfinite(path.multipliers).all(), path, state.proposal.warm_start)
    back = Proposal(best.design, best.design, warm_start)
    return _State(
        best._replace(iterations=iteration, converged=converged),
        select(streak > 0, onward, back),
        gain,
        streak,
        jnp.where(kept, jnp.maximum(state.damping / _LESS_DAMPING, 1), damping),
        converged | ~allowed | (iteration >= stopping.max_iterations),
    )


def _moved_to(
    best: Outcome, scored: Scored, path: barrier.PathPoint, iteration: Int[Array, ""] | int
) -> Outcome:
    rates, iteration = scored.reception.rates_nats, jnp.int32(iteration)
    return best._replace(
        design=scored.proposal.candidate,
        objective=scored.objective,
        iterations=iteration,
        history=record(best.history, iteration, scored.objective),
        rates_nats=rates,
        multipliers=path.multipliers[-len(rates) :],
    )


def _cold_start(problem: Whitened, scored: Scored) -> barrier.PathPoint:
    """Far up the central path, with the multipliers that the geometric mean would give."""
    weights, multipliers = problem.weights, scored.proposal.warm_start.multipliers
    worth = scored.objective * weights / weights.sum()
    idle = jnp.finfo(worth.dtype).eps ** 2
    of_users = jnp.where(weights > 0, worth / scored.reception.rates_nats, idle)
    return barrier.PathPoint(
        multipliers.at[-len(weights) :].set(of_users), 0.1 * scored.objective / len(multipliers)
    )


def _convex_step(
    problem: Whitened,
    ahead: Scored,
    path: barrier.PathPoint,
    state: _State,
    accelerated: bool,
    rho: Float[Array, ""] | None,
) -> tuple[Design, Design, barrier.PathPoint]:
    """Its answer, the same with a step in A for the step in Q, and the next step's warm start."""
    quantizers, size, links = ahead.proposal.candidate.quantizers, ahead.objective, None
    if quantizers is not None:
        priced = problem.replace(weights=path.multipliers[-len(problem.weights) :])
        links = surrogate.build_links(priced, ahead.forwarded, ahead.reception)
    error = _ERROR_SHARE * state.gain * accelerated
    final = (linalg.by_precision(size, 1e-10, 1e-6) + error / 10) * size / len(path.multipliers)
    # The minimum rate loses the root of the decrement.
    decrement = linalg.by_precision(size, 1e-15, 1e-8) + error ** (2 - problem.utility.smooth)
    rates = convex_step.rate_bounds(problem, ahead, state.damping)
    accuracy = final, decrement * size, _MOST_NEWTON_STEPS
    fixed = problem.fixed_bits is not None
    beamformers, change, path, _ = convex_step.solve(
        problem, ahead, None if fixed else links, rates, path, accuracy, rho
    )
    answer = Design(beamformers, quantizers)
    if links is None or quantizers is None or not has_transform(problem):
        return answer, answer, path
    if change is None:  # Only the point ahead turns the outputs, since that upsets the balance.
        change = barrier.quantizers_at_prices(links)
    else:
        answer = Design(beamformers, linalg.matmul(change, quantizers))
    further = linalg.matmul(linalg.matmul(change, step_in_gain(links, change)), quantizers)
    return answer, answer._replace(quantizers=further), path
