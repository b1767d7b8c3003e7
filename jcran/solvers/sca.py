"""WMMSE successive convex approximation, plain and accelerated.

Each pass scores one candidate by the exact rates, keeps it only if it is no worse, and proposes
the next from the best design so far. Without quantizers this is WMMSE alone.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, matmul
from jcran.model import fronthaul
from jcran.model.forwarding import forward
from jcran.model.reception import receive
from jcran.model.whitened import Design, Whitened
from jcran.solvers import barrier, surrogate
from jcran.solvers.lagrangian import Proximal, best_beamformers
from jcran.solvers.loop import iterate, select
from jcran.solvers.stopping import SKIPPED, Outcome, Stopping, recent_gain, record

_PATIENCE = 100.0  # iterations at the recent gain

Certificate = Callable[[Whitened, Design], Float[Array, ""]]
# Given a design and its rates, whether to stop there.
Condition = Callable[[Whitened, Design, Float[Array, " K"]], Bool[Array, ""]]


class Data(NamedTuple):
    problem: Whitened
    stopping: Stopping
    rho: Float[Array, ""] | None


class Proposal(NamedTuple):
    """`candidate` is to be scored next. It lies beyond `stepped`, the convex step's answer."""

    candidate: Design
    stepped: Design
    warm_start: barrier.PathPoint


class State(NamedTuple):
    """`streak` counts candidates kept in a row. After a refused one, the next step is plain."""

    best: Design
    objective: Float[Array, ""]
    rates_nats: Float[Array, " K"]
    model: surrogate.Surrogate
    proposal: Proposal
    streak: Int[Array, ""]
    gain: Float[Array, ""]
    gap: Float[Array, ""]
    iteration: Int[Array, ""]
    history: Float[Array, " T"] | None
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


def solve(
    problem: Whitened,
    start: Design,
    stopping: Stopping,
    accelerated: bool = True,
    rho: Float[Array, ""] | None = None,
    certificate: Certificate | None = None,
    until: Condition | None = None,
) -> Outcome:
    """Ascend from a feasible start. With a `certificate`, stop on its gap and not on the gain."""
    data = Data(problem, stopping, rho)
    state = iterate(partial(step, accelerated, certificate, until), data, init(data, start))
    gap = None if certificate is None else certificate(problem, state.best)
    iterations = jnp.maximum(state.iteration, 0)
    return Outcome(
        state.best,
        state.objective,
        iterations,
        state.converged,
        state.history,
        gap,
        state.rates_nats,
    )


def model_at(problem: Whitened, design: Design) -> surrogate.Surrogate:
    forwarded = forward(problem, design)
    return surrogate.build(problem, forwarded, receive(problem, forwarded.signal))


def init(data: Data, start: Design) -> State:
    problem = data.problem
    infinite = jnp.array(jnp.inf, problem.weights.dtype)
    shapes = jax.eval_shape(model_at, problem, start)
    cold = barrier.PathPoint(jnp.full_like(fronthaul.limits(problem)[1], jnp.nan), infinite)
    return State(
        best=start,
        objective=-infinite,
        rates_nats=jnp.zeros_like(problem.weights),
        model=jax.tree.map(jnp.zeros_like, shapes),
        proposal=Proposal(start, start, cold),
        streak=jnp.int32(0),
        gain=jnp.full_like(infinite, 0.01),
        gap=infinite,
        iteration=jnp.int32(-1),
        history=record(data.stopping.history, jnp.int32(0), -infinite),
        converged=jnp.array(False),
        done=jnp.equal(data.stopping.max_iterations, SKIPPED),
    )


def step(
    accelerated: bool,
    certificate: Certificate | None,
    until: Condition | None,
    data: Data,
    state: State,
) -> State:
    problem, stopping, _ = data
    candidate, stepped, warm_start = state.proposal
    if stepped.quantizers is not None:
        targets = fronthaul.feasible_loads(problem, candidate, fill=accelerated)
        candidate, change = fronthaul.tighten(problem, candidate, targets)
        stepped = stepped._replace(quantizers=matmul(change, stepped.quantizers))
    forwarded = forward(problem, candidate)
    reception = receive(problem, forwarded.signal)
    objective = problem.weights @ reception.rates_nats

    finite = jnp.isfinite(objective)
    kept = finite & (objective >= state.objective)
    best, objective, rates = select(
        kept,
        (candidate, objective, reception.rates_nats),
        (state.best, state.objective, state.rates_nats),
    )
    # Overshooting says nothing about how near the top is; a refused plain step does.
    plain = finite & ((state.streak == 0) | (not accelerated))
    gain = jnp.where(kept | plain, recent_gain(state.gain, state.objective, objective), state.gain)
    converged, gap = (gain < stopping.tolerance) & (state.iteration >= 0), state.gap
    if certificate is not None:
        gap = lax.cond(converged, lambda: certificate(problem, best), lambda: gap)
        # The gap is of first order in the distance to the top, so it stalls near sqrt(rounding).
        resolvable = linalg.by_precision(gap, 1e-7, 1e-3)
        converged = gap <= jnp.maximum(stopping.tolerance, resolvable) * jnp.abs(objective)
    iteration = state.iteration + 1
    done = converged | (iteration >= stopping.max_iterations) | ~jnp.isfinite(objective)
    if stopping.to_beat is not None:
        done |= objective * (1 + _PATIENCE * gain) < stopping.to_beat
    if until is not None:
        done |= until(problem, best, rates)

    state = State(
        best=best,
        objective=objective,
        rates_nats=rates,
        model=lax.cond(
            kept & ~done,
            lambda: surrogate.build(problem, forwarded, reception),
            lambda: state.model,
        ),
        proposal=Proposal(candidate, stepped, warm_start),
        streak=jnp.where(kept, state.streak + 1, 0),
        gain=gain,
        gap=gap,
        iteration=iteration,
        history=record(state.history, iteration, objective),
        converged=converged,
        done=done,
    )
    proposal = lax.cond(done, lambda: state.proposal, lambda: _propose(accelerated, data, state))
    return state._replace(proposal=proposal)


def _propose(accelerated: bool, data: Data, state: State) -> Proposal:
    """Solve the convex step at the best design, and if accelerated, go further."""
    problem, best, links = data.problem, state.best, state.model.links
    on_streak = (state.streak > 0) & accelerated
    curvature, target = surrogate.quadratic(
        state.model, problem.weights, best.beamformers, on_streak
    )
    accuracy, warm_start = _accuracy(problem, state, accelerated), state.proposal.warm_start
    if links is None:
        stepped = Design(best_beamformers(curvature, target, 1e-5 * accuracy.floor).point, None)
    else:
        assert best.quantizers is not None
        proximal = None if data.rho is None else Proximal(data.rho, best.quantizers)
        convex = barrier.ConvexStep(curvature, target, links, *fronthaul.limits(problem), proximal)
        start = warm_start._replace(barrier=accuracy.first)
        result = barrier.solve(
            convex, start, accuracy.final, accuracy.decrement, accuracy.max_steps
        )
        change, warm_start = result.quantizer_change, result.warm_start
        if accelerated:
            change = jnp.where(on_streak, matmul(change, _step_in_gain(links, change)), change)
        stepped = Design(result.beamformers, matmul(change, best.quantizers))
    return Proposal(_extrapolate(state, stepped) if accelerated else stepped, stepped, warm_start)


class _Accuracy(NamedTuple):
    """How accurately to solve a convex step. The first three are weights of the barrier."""

    floor: Float[Array, ""]
    first: Float[Array, ""]
    final: Float[Array, ""]
    decrement: Float[Array, ""]
    max_steps: int


def _accuracy(problem: Whitened, state: State, accelerated: bool) -> _Accuracy:
    size = jnp.abs(state.objective) + jnp.finfo(state.objective.dtype).eps
    share = size / (len(problem.weights) + len(problem.capacities_nats.links))
    floor = linalg.by_precision(size, 1e-10, 1e-6) * share
    decrement = linalg.by_precision(size, 1e-15, 1e-8) * size
    if not accelerated:
        first = jnp.where(state.iteration == 0, 1e-3 * share, floor)
        return _Accuracy(floor, first, floor, decrement, 60)
    # Tightening repairs first-order errors, so the step need only match recent progress.
    rough = floor + 1e-3 * state.gain * share
    return _Accuracy(floor, rough, rough, decrement + 0.05 * state.gain * size, 12)


def _extrapolate(state: State, stepped: Design) -> Design:
    """Go on past the step, by more of it the longer candidates have been kept."""
    streak = jnp.maximum(state.streak - 1, 0).astype(state.objective.dtype)
    momentum = streak / (streak + 1.5)
    ahead = jax.tree.map(
        lambda new, old: new + momentum * (new - old), stepped, state.proposal.stepped
    )
    ahead = select(streak > 0, ahead, stepped)
    power = linalg.squared(ahead.beamformers).sum((1, 2), keepdims=True)
    return ahead._replace(beamformers=ahead.beamformers * lax.rsqrt(jnp.maximum(power, 1)))


def _step_in_gain(
    links: surrogate.Links, change: Complex[Array, "L N N"]
) -> Complex[Array, "L N N"]:
    """The move of A that minimises the same Lagrangian: I + (I - Q) diag(1 / SQNR).

    A step in Q alone moves a dimension in proportion to its SQNR, so a faint one can neither
    fade, return nor turn. This one moves all alike.
    """
    eye = linalg.identity_like(change)
    noise = linalg.gram(adjoint(linalg.invert_lower(adjoint(change))))
    noise_share = linalg.diagonal(links.own_load)
    inverse_sqnr = noise_share / (jnp.abs(1 - noise_share) + 1e3 * jnp.finfo(noise.dtype).eps)
    move = (eye - noise) * inverse_sqnr[:, None, :]
    reach = jnp.abs(linalg.diagonal(move)).max(-1)[:, None, None]
    return eye + move * (1 / jnp.maximum(reach, 1))
