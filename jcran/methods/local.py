"""Designing each disjoint cluster alone, with the users outside it as noise.

That noise is isotropic, and at those users' full power. The links are then filled under what the
other clusters really send.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex

from jcran.compute import linalg, roots
from jcran.model.fronthaul.vector import filled
from jcran.model.whitened import Design, Whitened
from jcran.problem import Problem


def isolate_clusters(problem: Whitened) -> tuple[Whitened, Complex[Array, "L N N"]]:
    """The problem with no channel between clusters, and the whitener of each BS's new noise."""
    stations, antennas, user_antennas, _ = problem.channel.shape
    inside = problem.membership.T
    floor = problem.noise.only_on(~inside).whitener(jnp.ones_like(problem.weights))
    outside = floor.whiten(jnp.where(inside[:, None, None], 0, problem.channel))
    root = roots.covariance_root(outside.reshape(stations, antennas, -1) * user_antennas**-0.5)
    whitener, channel = floor.from_white(linalg.invert_lower(root)), problem.channel
    return problem.replace(
        channel=linalg.contract(
            "lpn,lnmk->lpmk", whitener, jnp.where(inside[:, None, None], channel, 0)
        ),
        noise=problem.noise.only_on(inside).after(whitener),
        fronthaul=problem.fronthaul.behind(whitener),
    ), whitener


def joined(problem: Whitened, design: Design, whitener: Complex[Array, "L N N"]) -> Design:
    """The isolated clusters' design as one of the whole problem."""
    return filled(problem, design._replace(quantizers=linalg.matmul(design.quantizers, whitener)))


@partial(jax.jit, inline=True)
def isolated_problem(problem: Problem) -> Problem:
    """`isolate_clusters` in the caller's units, for a user's own method."""
    assert problem.clusters is not None
    stations, _, antennas, user_antennas = problem.channel.shape
    inside = problem.clusters.T[:, :, None, None]
    amplitude = jnp.sqrt(problem.power / user_antennas)[None, :, None, None]
    outside = jnp.where(inside, 0, amplitude * problem.channel).swapaxes(1, 2)
    isolated = problem.with_arrays(
        channel=jnp.where(inside, problem.channel, 0),
        noise=problem.noise + linalg.gram(outside.reshape(stations, antennas, -1)),
    )
    if (error := problem.channel_error) is None:
        return isolated
    of_outside = jnp.where(inside, 0, problem.power[None, :, None, None] * error).sum(1)
    return isolated.with_arrays(
        noise=isolated.noise + of_outside, channel_error=jnp.where(inside, error, 0)
    )
