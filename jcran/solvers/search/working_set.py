"""An ascent that stops paying for the users whom it has switched off.

A linear receiver with L N antennas serves about as many users. Once the rest have faded, the
iterations go on with a working set of a fixed size.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int, Shaped

from jcran.compute import linalg
from jcran.compute.indexing import largest, set_at
from jcran.model.whitened import Design, Whitened
from jcran.solvers import ascents, sca
from jcran.solvers.stopping import SKIPPED, Outcome, Stopping, followed_by

_LEAST_SIZE = 16
_OTHER_STREAMS = 1e-3
_SILENT_SHARE, _SILENT_POWER = 1e-5, 1e-2  # of the objective, and of the user's limit


def silences_users(problem: Whitened) -> bool:
    """A fair utility serves all. So does SIC from all BSs: hundreds of users can share them."""
    crowded = not problem.receiver.concave or problem.members is not None
    return crowded and not problem.utility.fair


def size_for(bs_antennas: int, users: int) -> int:
    """Room for a user on every antenna, and a third more for those on their way in or out."""
    return min(max(-(-4 * bs_antennas // 3), _LEAST_SIZE), users)


def size(problem: Whitened) -> int:
    stations, antennas, _, users = problem.channel.shape
    return size_for(stations * antennas, users) if silences_users(problem) else users


def is_used(problem: Whitened) -> bool:
    """With fewer users, a second loop would not repay its compilation."""
    return len(problem.weights) >= 2 * size(problem)


def as_newcomers(beams: Complex[Array, "n M d"]) -> Complex[Array, "n M d"]:
    """Nearly all power goes to the first stream. One at zero could never grow."""
    shares = jnp.full(beams.shape[-1], _OTHER_STREAMS, beams.real.dtype).at[0].set(1)
    return beams * jnp.sqrt(shares / shares.sum())[None, None]


def activity(
    problem: Whitened, beamformers: Complex[Array, "K M d"], rates_nats: Float[Array, " K"]
) -> Float[Array, " K"]:
    """Below 1 a user counts as silent: it adds almost nothing, and has turned its power down."""
    worth = problem.weights * jnp.maximum(rates_nats, 0)
    share = worth / (worth.sum() + jnp.finfo(worth.dtype).tiny)
    return share / _SILENT_SHARE + linalg.squared(beamformers).sum((1, 2)) / _SILENT_POWER


def most_active(problem: Whitened, activities: Shaped[Array, " K"]) -> Int[Array, " W"]:
    """A working set. It is in ascending order, and so still in decoding order."""
    return jnp.sort(largest(activities, size(problem))[1])


def restricted(problem: Whitened, users: Int[Array, " W"]) -> Whitened:
    members = None if problem.members is None else problem.members[users]
    return problem.replace(
        channel=problem.channel[..., users],
        weights=problem.weights[users],
        members=members,
        error=None if problem.error is None else problem.error[..., users],
    )


def ascend(problem: Whitened, start: Design, stopping: Stopping) -> Outcome:
    """One local ascent of accelerated SCA. The start's quantizers need not be feasible."""
    room = size(problem)
    if not is_used(problem):
        return ascents.solve(problem, start, stopping)
    fits = (start.beamformers != 0).any((1, 2)).sum() <= room
    limit = stopping.max_iterations
    first = sca.solve(
        problem,
        start,
        stopping._replace(max_iterations=jnp.where(fits, SKIPPED, limit)),
        until=partial(_fits, room),
    )
    assert first.rates_nats is not None
    beamformers = first.design.beamformers
    users = most_active(problem, activity(problem, beamformers, first.rates_nats))
    left = limit - first.iterations
    handed_over = jnp.isfinite(first.objective) & ~first.converged & (left > 0)
    second = sca.solve(
        restricted(problem, users),
        first.design._replace(beamformers=beamformers[users]),
        stopping._replace(max_iterations=jnp.where(fits | handed_over, left, SKIPPED)),
    )
    assert second.rates_nats is not None
    beamformers = set_at(jnp.zeros_like(beamformers), users, second.design.beamformers)
    second = second._replace(
        design=second.design._replace(beamformers=beamformers),
        rates_nats=jnp.zeros_like(first.rates_nats).at[users].set(second.rates_nats),
    )
    return followed_by(first, second)._replace(converged=first.converged | second.converged)


def _fits(
    room: int, problem: Whitened, design: Design, rates_nats: Float[Array, " K"]
) -> Bool[Array, ""]:
    return (activity(problem, design.beamformers, rates_nats) >= 1).sum() <= room
