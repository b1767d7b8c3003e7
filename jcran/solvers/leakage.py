"""What a user's beam costs the other users: its part of the convex step's curvature.

WMMSE holds the other users' filters fixed, and so overstates this curvature. The true one divides
that out, with a margin because all users move at once. With clusters each pair of users has a
factor of its own, which is used once the ascent has slowed.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jcran.compute import linalg
from jcran.compute.indexing import largest
from jcran.compute.linalg import adjoint, inner_by_user, matmul, squared
from jcran.compute.loops import branch
from jcran.model.clusters import antenna_rows, in_cluster
from jcran.model.receivers.receiver import Reception
from jcran.model.reception import absent_users, cluster_view
from jcran.model.whitened import Whitened

# All users move at once, so the true curvature in one user's beam keeps a margin.
_MARGIN, _MARGIN_WITH_CLUSTERS = 2.5, 5.0
_LEAST_ROUGH_SHARE = 0.5
_SPARSE_SHARE = 0.1  # of the BSs in a cluster, up to which its rows are gathered


def own_gain(problem: Whitened, filters: Complex[Array, "L N K d"]) -> Complex[Array, "K M d"]:
    """H_k^H Z_k."""
    channel = problem.channel.reshape(-1, *problem.channel.shape[2:])
    return inner_by_user(
        channel, filters.reshape(len(channel), channel.shape[-1], -1).swapaxes(1, 2)
    )


def leakage(problem: Whitened, filters: Complex[Array, "L N K d"]) -> Complex[Array, "K M M"]:
    """The sum of weight_j H_k^H Z_j Z_j^H H_k over the other users j that user k disturbs."""
    if _few_users(filters) or (problem.square_root and problem.members is not None):
        filtered = _disturbances(problem, filters)
        return inner_by_user(filtered, filtered)
    # With many users, going through sum_j Z_j Z_j^H keeps the cost linear in K.
    channel = problem.channel.reshape(-1, *problem.channel.shape[2:])
    own = problem.weights[:, None, None] * linalg.gram(own_gain(problem, filters))
    filters = filters.reshape(-1, *filters.shape[2:]) * jnp.sqrt(problem.weights)[None, :, None]
    clusters = cluster_view(problem)
    return problem.receiver.leakage(channel, filters, own, clusters, problem.square_root)


def leakages(
    problem: Whitened,
    filters: Complex[Array, "L N K d"],
    signal: Complex[Array, "L N K d"],
    reception: Reception,
    settled: Bool[Array, ""] | bool,
) -> tuple[Complex[Array, "K M M"], Complex[Array, "K M M"]]:
    """`leakage`, and the share of it that is left if a receiver follows user k's beam.

    That share is the receiver's MSE on user k. Without clusters it is W_k^-1 at every receiver.
    With them it takes a term for each pair of users. That pays only once the ascent has `settled`,
    and a problem much larger than a working set keeps all of its curvature.
    """
    error = mean_error(reception)[:, None, None]
    if problem.members is not None and _few_users(filters):
        filtered = _disturbances(problem, filters)
        leaked = inner_by_user(filtered, filtered)

        def by_pairs() -> Complex[Array, "K M M"]:
            shares = jnp.clip(_MARGIN_WITH_CLUSTERS * _errors(problem, signal, reception), 0, 1)
            return inner_by_user(filtered * shares.repeat(signal.shape[-1], 0)[:, None], filtered)

        rough = jnp.clip(_MARGIN_WITH_CLUSTERS * error, _LEAST_ROUGH_SHARE, 1)
        left = branch(settled, by_pairs, lambda: rough * leaked)
    else:
        leaked = left = leakage(problem, filters)
    unclustered = jnp.minimum(_MARGIN * error, 1) * leaked
    return leaked, jnp.where(problem.membership.all(), unclustered, left)


def leakage_by_pairs(
    problem: Whitened,
    filters: Complex[Array, "L N K d"],
    signal: Complex[Array, "L N K d"],
    reception: Reception,
) -> tuple[Complex[Array, "K M M K"], Float[Array, "K K"]]:
    """`leakages` before the sum over j, unweighted: each term, and the share of it that is left."""
    users, streams = filters.shape[2:]
    filtered = _disturbances(problem.replace(weights=jnp.ones_like(problem.weights)), filters)
    filtered = filtered.reshape(users, streams, -1, users)
    shares = jnp.broadcast_to(_MARGIN * mean_error(reception)[None], (users, users))
    if problem.members is not None:
        by_pairs = _MARGIN_WITH_CLUSTERS * _errors(problem, signal, reception)
        shares = jnp.where(problem.membership.all(), shares, by_pairs)
    return linalg.contract("jdak,jdbk->jabk", filtered.conj(), filtered), jnp.clip(shares, 0, 1)


def mean_error(reception: Reception) -> Float[Array, " K"]:
    """Each user's MSE, as a mean over its streams."""
    return linalg.diagonal(linalg.gram(reception.inverse_root)).mean(-1)


def _errors(
    problem: Whitened, signal: Complex[Array, "L N K d"], reception: Reception
) -> Float[Array, "K K"]:
    """Entry (j, k) is the MSE with which user j's receiver could estimate user k.

    It can resolve few users well, about half as many as it has antennas. The rest are taken as 1.
    """
    if reception.errors is not None:
        return reception.errors
    assert problem.members is not None and reception.noise_root is not None
    _, antennas, users, streams = signal.shape
    rows = antenna_rows(problem.members, antennas)
    power = squared(signal).sum((1, 3)).astype(jnp.float32)
    power = problem.membership.astype(power.dtype) @ power
    _, strong = largest(power, min(max(rows.shape[1] // 2, 8), rows.shape[1], users))
    by_user = linalg.materialize(signal.transpose(2, 0, 3, 1))
    heard = by_user.at[strong[:, :, None], problem.members[:, None]].get(mode="fill", fill_value=0)
    heard = linalg.materialize(heard.transpose(0, 2, 4, 1, 3).reshape(*rows.shape, -1))
    own_filters = in_cluster(reception.filters.reshape(-1, users, streams), rows)
    white = linalg.solve_lower(reception.noise_root, heard)
    resolved = squared(white).sum(1) - squared(matmul(adjoint(own_filters), heard)).sum(1)
    errors = 1 - resolved.reshape(users, -1, streams).mean(-1)
    return jnp.ones((users, users), errors.dtype).at[jnp.arange(users)[:, None], strong].set(errors)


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
    if problem.members is None or problem.members.shape[1] > _SPARSE_SHARE * stations:
        filtered = matmul(adjoint(columns), flat)
    else:
        rows = antenna_rows(problem.members, antennas)
        own = linalg.materialize(in_cluster(filters.reshape(-1, users, streams), rows).conj())
        terms = (
            own[:, place, :, None] * flat.at[rows[:, place]].get(mode="clip")[:, None]
            for place in range(rows.shape[1])
        )
        filtered = linalg.materialize(functools.reduce(lax.add, terms))
    filtered = filtered.reshape(users * streams, -1, users)
    return linalg.materialize(
        jnp.where(absent_users(problem).repeat(streams, 0)[:, None], 0, filtered)
    )
