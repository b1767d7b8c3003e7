"""Choosing the method, and the two that wrap others: local design and a shared budget."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jcran.compute import linalg
from jcran.model import fronthaul
from jcran.model.whitened import Design, Mode, Whitened, membership
from jcran.options import Options
from jcran.solvers import lbfgs, sca, separate
from jcran.solvers.start import initial_design
from jcran.solvers.stopping import Outcome, Stopping


def design(
    problem: Whitened,
    mode: Mode,
    options: Options,
    stopping: Stopping,
    rho: Float[Array, ""] | None,
) -> Outcome:
    def climb(problem: Whitened, start: Design) -> Outcome:
        return sca.solve(problem, mode, start, stopping, options.method != "sca_plain", rho)

    def run(problem: Whitened) -> Outcome:
        if options.method == "separate":
            return separate.solve(problem, mode, stopping)
        if options.method == "lbfgs":
            return lbfgs.solve(problem, mode, stopping)
        return climb(problem, initial_design(problem, mode))

    if options.coordination == "local":
        isolated, whitener = _isolate_clusters(problem)
        outcome = run(isolated)
        beamformers, quantizers = outcome.design
        if quantizers is None:
            return outcome
        joined = Design(beamformers, linalg.matmul(quantizers, whitener))
        return outcome._replace(
            design=fronthaul.tighten(problem, mode, joined, problem.capacity_nats)[0]
        )
    if problem.total_nats is None:
        return run(problem)

    # Going on from the equal split's design cannot end below it. A fresh start may end higher.
    equal = problem._replace(
        capacity_nats=_equal_split(problem.capacity_nats, problem.total_nats), total_nats=None
    )
    first = run(equal)
    starts = jax.tree.map(lambda *both: jnp.stack(both), first.design, initial_design(equal, mode))
    outcomes = lax.map(lambda start: climb(problem, start), starts)
    outcomes = outcomes._replace(iterations=outcomes.iterations.at[0].add(first.iterations))
    return jax.tree.map(lambda both: both[jnp.argmax(outcomes.objective)], outcomes)


def _isolate_clusters(problem: Whitened) -> tuple[Whitened, Array]:
    """Cut the links between clusters. Users outside become noise, isotropic and at full power."""
    stations, antennas, user_antennas, _ = problem.channel.shape
    inside = membership(problem).T[:, None, None]
    outside = jnp.where(inside, 0, problem.channel).reshape(stations, antennas, -1)
    whitener = linalg.invert_lower(linalg.covariance_root(outside * user_antennas**-0.5))
    channel = linalg.contract("lpn,lnmk->lpmk", whitener, jnp.where(inside, problem.channel, 0))
    return problem._replace(channel=channel), whitener


def _equal_split(capacity: Float[Array, " L"], total: Float[Array, ""]) -> Float[Array, " L"]:
    """The same share for every link, except those that cannot take it."""
    ascending = jnp.sort(capacity)
    others = jnp.arange(len(capacity), 0, -1, dtype=capacity.dtype)
    return jnp.minimum(capacity, ((total - jnp.cumsum(ascending) + ascending) / others).max())
