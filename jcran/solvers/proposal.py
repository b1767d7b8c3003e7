"""From the convex model at a design to the next candidate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, matmul
from jcran.model import fronthaul
from jcran.model.whitened import Design, Whitened
from jcran.solvers import barrier, surrogate
from jcran.solvers.lagrangian import Proximal, best_beamformers
from jcran.solvers.loop import branch, select


class Proposal(NamedTuple):
    """`candidate` is to be scored next. It lies beyond `stepped`, the convex step's answer."""

    candidate: Design
    stepped: Design
    warm_start: barrier.PathPoint


class Progress(NamedTuple):
    """`streak` counts candidates kept in a row, and `gain` is the recent gain of an iteration."""

    objective: Float[Array, ""]
    gain: Float[Array, ""]
    streak: Int[Array, ""]
    iteration: Int[Array, ""]


class _Accuracy(NamedTuple):
    """How accurately to solve a convex step. The first three are weights of the barrier."""

    floor: Float[Array, ""]
    first: Float[Array, ""]
    final: Float[Array, ""]
    decrement: Float[Array, ""]
    max_steps: int


def first_proposal(problem: Whitened, start: Design) -> Proposal:
    bounds = fronthaul.limits(problem)[1]
    cold = barrier.PathPoint(jnp.full_like(bounds, jnp.nan), jnp.array(jnp.inf, bounds.dtype))
    return Proposal(start, start, cold)


def propose(
    problem: Whitened,
    model: surrogate.Surrogate,
    last: Proposal,
    progress: Progress,
    accelerated: bool,
    newton: Bool[Array, ""] | bool,
    rho: Float[Array, ""] | None,
) -> Proposal:
    """Solve the convex step at the last candidate, and if accelerated, go further.

    Without `newton`, the links' prices stand in for their multipliers.
    """
    on_streak = accelerated and progress.streak > 0
    design, links, warm_start = last.candidate, model.links, last.warm_start
    curvature, target = surrogate.quadratic(model, problem.weights, design.beamformers, on_streak)
    accuracy = _accuracy(problem, progress, accelerated)
    if links is None:
        stepped = Design(best_beamformers(curvature, target, 1e-5 * accuracy.floor).point, None)
    else:
        assert design.quantizers is not None
        proximal = None if rho is None else Proximal(rho, design.quantizers)
        convex = barrier.ConvexStep(curvature, target, links, *fronthaul.limits(problem), proximal)
        start = warm_start._replace(barrier=accuracy.first)
        beamformers, change, solved = branch(
            newton,
            lambda: barrier.solve(convex, start, *accuracy[2:])[:3],
            lambda: (*barrier.at_prices(convex, accuracy.final), start),
        )
        if newton is True:  # else the prices are a better start than an old solve's multipliers
            warm_start = solved
        assert change is not None
        if accelerated:
            change = jnp.where(on_streak, matmul(change, step_in_gain(links, change)), change)
        turned = matmul(change, design.quantizers) if has_transform(problem) else design.quantizers
        stepped = Design(beamformers, turned)
    if not accelerated:
        return Proposal(stepped, stepped, warm_start)
    return Proposal(extrapolate(last.stepped, stepped, progress), stepped, warm_start)


def has_transform(problem: Whitened) -> bool:
    return not problem.compression.quantization.per_antenna


def _accuracy(problem: Whitened, progress: Progress, accelerated: bool) -> _Accuracy:
    size = jnp.abs(progress.objective) + jnp.finfo(progress.objective.dtype).eps
    share = size / (len(problem.weights) + len(problem.capacities_nats.links))
    floor = linalg.by_precision(size, 1e-10, 1e-6) * share
    decrement = linalg.by_precision(size, 1e-15, 1e-8) * size
    if not accelerated:
        first = jnp.where(progress.iteration == 0, 1e-3 * share, floor)
        return _Accuracy(floor, first, floor, decrement, 60)
    # Scaling to capacity repairs first-order errors, so the step need only match recent progress.
    rough = floor + 1e-3 * progress.gain * share
    return _Accuracy(floor, rough, rough, decrement + 0.05 * progress.gain * size, 12)


def extrapolate(before: Design, stepped: Design, progress: Progress) -> Design:
    """Go on past the step, by more of it the longer candidates have been kept."""
    streak = jnp.maximum(progress.streak - 1, 0).astype(progress.objective.dtype)
    momentum = streak / (streak + 1.5)
    ahead = jax.tree.map(lambda new, old: new + momentum * (new - old), stepped, before)
    ahead = select(streak > 0, ahead, stepped)
    power = linalg.squared(ahead.beamformers).sum((1, 2), keepdims=True)
    return ahead._replace(beamformers=ahead.beamformers * lax.rsqrt(jnp.maximum(power, 1)))


def step_in_gain(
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
    if links.unsent is not None:
        move = jnp.where(links.unsent[..., None], 0, move)
    reach = jnp.abs(linalg.diagonal(move)).max(-1)[:, None, None]
    return eye + move * (1 / jnp.maximum(reach, 1))
