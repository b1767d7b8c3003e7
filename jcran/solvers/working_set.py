"""An ascent that stops paying for the users whom it has switched off.

A linear receiver with L N antennas serves about as many users. Once the rest have faded, the
iterations go on with a working set of a fixed size.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int, Shaped

from jcran.base.schema import pytree
from jcran.compute.indexing import largest, set_at
from jcran.model.band import Band
from jcran.model.whitened import Design, Whitened, transmit_power
from jcran.optimisation.ascent import (
    SKIPPED,
    Ascent,
    Outcome,
    Stopping,
    ascend,
    followed_by,
    not_started,
)
from jcran.solvers.band_step import BandStep
from jcran.solvers.sca import SumRateStep

_LEAST_SIZE = 16
_OTHER_STREAMS = 1e-3
_SILENT_SHARE, _SILENT_POWER = 1e-5, 1e-2  # of the objective, and of the user's limit


def silences_users(problem: Whitened) -> bool:
    """Whether an optimum leaves many users silent. Fair utilities and SIC from all BSs do not."""
    crowded = not problem.receiver.concave or problem.members is not None
    return crowded and not problem.utility.fair


def size_for(bs_antennas: int, users: int) -> int:
    """Room for a user on every antenna, and a third more for those on their way in or out."""
    return min(max(-(-4 * bs_antennas // 3), _LEAST_SIZE), users)


def size(problem: Whitened) -> int:
    stations, antennas, _, users = problem.channel.shape[-4:]
    return size_for(stations * antennas, users) if silences_users(problem) else users


def is_used(problem: Whitened) -> bool:
    """Whether the users are so many that a second loop repays its compilation."""
    return len(problem.weights) >= 2 * size(problem)


def as_newcomers(beams: Complex[Array, "n M d"]) -> Complex[Array, "n M d"]:
    """Give nearly all power to the first stream. A stream at zero could never grow."""
    shares = jnp.full(beams.shape[-1], _OTHER_STREAMS, beams.real.dtype).at[0].set(1)
    return beams * jnp.sqrt(shares / shares.sum())[None, None]


def activity(
    problem: Whitened, beamformers: Complex[Array, "K M d"], rates_nats: Float[Array, " K"]
) -> Float[Array, " K"]:
    """Each user's activity. Below 1 it is silent: it adds almost nothing, at a low power."""
    worth = problem.weights * jnp.maximum(rates_nats, 0)
    share = worth / (worth.sum() + jnp.finfo(worth.dtype).tiny)
    return share / _SILENT_SHARE + transmit_power(beamformers) / _SILENT_POWER


def most_active(problem: Whitened, activities: Shaped[Array, " K"]) -> Int[Array, " W"]:
    """The working set of the most active users, still in decoding order."""
    return jnp.sort(largest(activities, size(problem))[1])


@pytree
class _UntilFew(SumRateStep):
    """It stops once the users who still send fit into a working set."""

    def must_stop(self, state: Ascent) -> Bool[Array, ""]:
        sending = activity(self.problem, state.best.design.beamformers, state.best.rates_nats) >= 1
        return super().must_stop(state) | (sending.sum() <= size(self.problem))


def ascend_sum_rate(problem: Whitened, start: Design, stopping: Stopping) -> Outcome:
    """One accelerated ascent. The start's quantizers need not be feasible."""
    everyone = not_started(start, problem.weights, stopping)
    if isinstance(problem, Band):
        return ascend(BandStep(problem), everyone, stopping)
    if not is_used(problem):
        return ascend(SumRateStep(problem), everyone, stopping)
    fits, limit = (
        (start.beamformers != 0).any((1, 2)).sum() <= size(problem),
        stopping.max_iterations,
    )
    first = ascend(
        _UntilFew(problem),
        everyone,
        stopping._replace(max_iterations=jnp.where(fits, SKIPPED, limit)),
    )
    beamformers = first.design.beamformers
    users = most_active(problem, activity(problem, beamformers, first.rates_nats))
    few, left = problem.of_users(users), limit - first.iterations
    handed_over = jnp.isfinite(first.objective) & ~first.converged & (left > 0)
    second = ascend(
        SumRateStep(few),
        not_started(first.design._replace(beamformers=beamformers[users]), few.weights, stopping),
        stopping._replace(max_iterations=jnp.where(fits | handed_over, left, SKIPPED)),
    )
    beamformers = set_at(jnp.zeros_like(beamformers), users, second.design.beamformers)
    second = second._replace(
        design=second.design._replace(beamformers=beamformers),
        rates_nats=jnp.zeros_like(first.rates_nats).at[users].set(second.rates_nats),
        multipliers=problem.weights,
    )
    return followed_by(first, second)._replace(converged=first.converged | second.converged)
