"""The cut-set bound on the sum rate.

A cut takes a set S of links. No scheme carries more than their capacity plus the sum capacity of
the multiple-access channel to the other BSs. Any S gives a valid bound, so a search can only be
loose, never wrong.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jcran.compute import linalg
from jcran.model.compressions import single_user
from jcran.model.receivers import sic
from jcran.model.reception import resolvable
from jcran.model.whitened import Whitened, received
from jcran.model.whitening import NATS_PER_BIT, Orders, whiten
from jcran.problem import Problem
from jcran.solvers import mac
from jcran.solvers.start import isotropic
from jcran.solvers.stopping import Stopping

BOUND_ITERATIONS = 200
BOUND_TOLERANCE = 1e-3
EXHAUSTIVE_STATIONS = 6


def sum_rate_bound(problem: Problem, stopping: Stopping) -> Float[Array, ""]:
    """For one drop, in bits. Estimation error only adds noise, so it may be left out."""
    problem = problem.with_arrays(channel_error=None)
    whitened, _ = whiten(problem, Orders(), sic.RECEIVER, single_user.COMPRESSION)
    capacity_nats = jnp.asarray(problem.capacity) * NATS_PER_BIT
    bits = _least_cut(whitened, capacity_nats, stopping) / NATS_PER_BIT
    return bits if problem.total_capacity is None else jnp.minimum(bits, problem.total_capacity)


def _least_cut(
    problem: Whitened, capacity_nats: Float[Array, " L"], stopping: Stopping
) -> Float[Array, ""]:
    """In nats. `capacity_nats` may be zero or infinite, unlike the problem's own."""
    problem = problem.replace(
        weights=jnp.ones_like(problem.weights),
        capacities_nats=problem.capacities_nats._replace(total=None),
        members=None,
    )
    stations = len(capacity_nats)

    def through(cut: Bool[Array, " L"]) -> Float[Array, ""]:
        uncut = problem.replace(channel=jnp.where(cut[:, None, None, None], 0, problem.channel))
        outcome = mac.solve(uncut, stopping)
        assert outcome.gap_nats is not None
        value = jnp.where(cut, capacity_nats, 0).sum() + outcome.objective + outcome.gap_nats
        # A cut that cannot be computed is left out, which can only loosen the bound.
        return jnp.where(resolvable(uncut.channel), value, jnp.inf)

    if stations <= EXHAUSTIVE_STATIONS:
        cuts = jnp.asarray((np.arange(2**stations)[:, None] >> np.arange(stations)) % 2 == 1)
    else:
        signal = received(problem, isotropic(problem))
        ends = jnp.stack([jnp.zeros(stations, bool), jnp.isfinite(capacity_nats)])
        cuts = jnp.concatenate(
            [ends, lax.map(lambda cut: _descend(signal, capacity_nats, cut), ends)]
        )
    return lax.map(through, cuts).min()


def _descend(
    signal: Complex[Array, "L N K M"], capacity_nats: Float[Array, " L"], cut: Bool[Array, " L"]
) -> Bool[Array, " L"]:
    """Move one BS at a time across the cut while that lowers its value for fixed covariances."""
    stations, antennas = signal.shape[:2]
    covariance = linalg.gram(signal.reshape(stations * antennas, -1))

    def value(cut: Array) -> Array:
        uncut = (~cut).repeat(antennas)
        kept = jnp.where(uncut[:, None] & uncut[None], covariance, 0)
        return jnp.where(cut, capacity_nats, 0).sum() + linalg.log_det(
            linalg.cholesky(linalg.identity_like(kept) + kept)
        )

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cut, lowest, _ = state
        neighbours = cut[None] ^ jnp.eye(stations, dtype=bool)
        values = jnp.nan_to_num(lax.map(value, neighbours), nan=jnp.inf, posinf=jnp.inf)
        better = values.min() < lowest
        return jnp.where(better, neighbours[values.argmin()], cut), values.min(), better

    return lax.while_loop(lambda state: state[2], improve, (cut, value(cut), jnp.array(True)))[0]
