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
from jcran.model.receivers import resolvable
from jcran.model.whitened import Whitened, received
from jcran.solvers import mac
from jcran.solvers.stopping import Stopping

BOUND_ITERATIONS = 200
BOUND_TOLERANCE = 1e-3
EXHAUSTIVE_STATIONS = 6


def cut_set_bound(
    problem: Whitened, capacity_nats: Float[Array, " L"], stopping: Stopping
) -> Float[Array, ""]:
    """In nats. `capacity_nats` may be zero or infinite, unlike the problem's own."""
    problem = problem._replace(
        weights=jnp.ones_like(problem.weights), members=None, total_nats=None
    )
    stations = len(capacity_nats)

    def through(cut: Bool[Array, " L"]) -> Float[Array, ""]:
        heard = problem._replace(channel=jnp.where(cut[:, None, None, None], 0, problem.channel))
        outcome = mac.solve(heard, stopping)
        assert outcome.gap_nats is not None
        value = jnp.where(cut, capacity_nats, 0).sum() + outcome.objective + outcome.gap_nats
        # A cut that cannot be computed is left out, which can only loosen the bound.
        return jnp.where(resolvable(heard.channel), value, jnp.inf)

    if stations <= EXHAUSTIVE_STATIONS:
        cuts = jnp.asarray((np.arange(2**stations)[:, None] >> np.arange(stations)) % 2 == 1)
    else:
        *_, antennas, users = problem.channel.shape
        isotropic = jnp.eye(antennas, dtype=problem.channel.dtype) * antennas**-0.5
        signal = received(problem, jnp.broadcast_to(isotropic, (users, antennas, antennas)))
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
        heard = (~cut).repeat(antennas)
        kept = jnp.where(heard[:, None] & heard[None], covariance, 0)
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
