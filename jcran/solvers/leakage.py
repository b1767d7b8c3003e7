"""What a user's beam costs the other users: its part of the convex step's curvature."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, inner_by_user, matmul, squared
from jcran.model.clusters import antenna_rows
from jcran.model.receivers.receiver import Reception
from jcran.model.reception import absent_users, cluster_view
from jcran.model.whitened import Whitened, membership

# All users move at once, so the true curvature in one user's beam keeps a margin.
_MARGIN, _MARGIN_WITH_CLUSTERS = 2.5, 5.0


def own_gain(problem: Whitened, filters: Complex[Array, "L N K d"]) -> Complex[Array, "K M d"]:
    """H_k^H Z_k."""
    channel = problem.channel.reshape(-1, *problem.channel.shape[2:])
    return inner_by_user(
        channel, filters.reshape(len(channel), channel.shape[-1], -1).swapaxes(1, 2)
    )


def leakage(problem: Whitened, filters: Complex[Array, "L N K d"]) -> Complex[Array, "K M M"]:
    """The sum of weight_j H_k^H Z_j Z_j^H H_k over the other users j that user k disturbs."""
    if _few_users(filters) or linalg.is_single(filters):
        filtered = _disturbances(problem, filters)
        return inner_by_user(filtered, filtered)
    # With many users, going through sum_j Z_j Z_j^H keeps the cost linear in K.
    channel = problem.channel.reshape(-1, *problem.channel.shape[2:])
    own = problem.weights[:, None, None] * linalg.gram(own_gain(problem, filters))
    filters = filters.reshape(-1, *filters.shape[2:]) * jnp.sqrt(problem.weights)[None, :, None]
    return problem.receiver.leakage(channel, filters, own, cluster_view(problem))


def true_leakage(
    problem: Whitened,
    leaked: Complex[Array, "K M M"],
    filters: Complex[Array, "L N K d"],
    signal: Complex[Array, "L N K d"],
    reception: Reception,
) -> Complex[Array, "K M M"]:
    """A receiver that follows user k's beam leaves a share of the curvature: its MSE on user k.

    Without clusters that is W_k^-1 at every receiver. With them it takes a term for each pair of
    users, so a problem much larger than a working set keeps all of its curvature.
    """
    error = linalg.diagonal(linalg.gram(reception.inverse_root)).mean(-1)
    unclustered = jnp.minimum(_MARGIN * error, 1)[:, None, None] * leaked
    if problem.members is None:
        return unclustered
    if _few_users(filters):
        shares = jnp.clip(_MARGIN_WITH_CLUSTERS * _errors(problem, signal, reception), 0, 1)
        filtered = _disturbances(problem, filters)
        leaked = inner_by_user(filtered * shares.repeat(signal.shape[-1], 0)[:, None], filtered)
    return jnp.where(membership(problem).all(), unclustered, leaked)


def _errors(
    problem: Whitened, signal: Complex[Array, "L N K d"], reception: Reception
) -> Float[Array, "K K"]:
    """Entry (j, k) is the MSE with which user j's receiver could estimate user k."""
    assert problem.members is not None and reception.noise_root is not None
    stations, antennas, users, streams = signal.shape
    columns, filters = (
        each.reshape(stations * antennas, -1) for each in (signal, reception.filters)
    )
    heard = columns.at[antenna_rows(problem.members, antennas)].get(mode="fill", fill_value=0)
    without_own = squared(matmul(linalg.invert_lower(reception.noise_root), heard)).sum(1)
    lost_to_own = squared(matmul(adjoint(filters), columns)).reshape(users, streams, -1).sum(1)
    return 1 - (without_own - lost_to_own).reshape(users, users, streams).mean(-1)


def _few_users(filters: Complex[Array, "L N K d"]) -> bool:
    stations, antennas, users, streams = filters.shape
    return users * streams <= 2 * stations * antennas


def _disturbances(
    problem: Whitened, filters: Complex[Array, "L N K d"]
) -> Complex[Array, "Kd M K"]:
    """Z_j^H H_k times the root of weight_j, for the users j that user k disturbs."""
    stations, antennas, users, streams = filters.shape
    filters = filters * jnp.sqrt(problem.weights)[None, None, :, None]
    columns, flat = (array.reshape(stations * antennas, -1) for array in (filters, problem.channel))
    filtered = matmul(adjoint(columns), flat).reshape(users * streams, -1, users)
    return jnp.where(absent_users(problem).repeat(streams, 0)[:, None], 0, filtered)
