"""MMSE filters where the antennas outnumber the streams, by factorisations of the streams' size.

For the streams X that a receiver hears, the filters are X E and their errors E = (I + X^H X)^-1.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex

from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, contract, matmul, squared
from jcran.model.receivers.receiver import Reception, from_errors


def applies(columns: int, antennas: int) -> bool:
    return 2 * columns <= antennas


def from_all_stations(signal: Complex[Array, "L N K d"], square_root: bool) -> Reception:
    """The MMSE receiver from all BSs, to which every other user is noise."""
    users, streams = signal.shape[2:]
    columns = signal.reshape(-1, users * streams)
    if square_root:
        white, whitener = whitened_streams(adjoint(columns))
        filters = matmul(adjoint(white), whitener)
    else:
        whitener = linalg.invert_lower(roots.covariance_root(adjoint(columns), False))
        filters = matmul(columns, linalg.gram(adjoint(whitener)))
    own = whitener.reshape(-1, users, streams)
    return from_errors(filters.reshape(signal.shape), contract("ska,skb->kab", own.conj(), own))


def in_clusters(
    signal: Complex[Array, "L N K d"],
    members: Bool[Array, "K L"],
    absent: Bool[Array, "K K"],
    square_root: bool,
) -> Reception:
    """The receiver in each user's cluster, whose X^H X is a sum over its BSs."""
    stations, antennas, users, streams = signal.shape
    index, columns = jnp.arange(users), signal.reshape(-1, users * streams)
    heard = (~absent | (index[:, None] == index[None])).repeat(streams, 1)
    rows = members.repeat(antennas, 1)
    if square_root:
        seen = jnp.where(heard[:, :, None] & rows[:, None], adjoint(columns)[None], 0)
        white, whitener = whitened_streams(seen)
    else:
        each = linalg.pack(linalg.gram(adjoint(signal.reshape(stations, antennas, -1))))
        sums = contract("kl,lab->kab", members.astype(each.dtype), linalg.materialize(each))
        gram = linalg.unpack(jnp.where(heard[:, :, None] & heard[:, None], sums, 0))
        whitener = linalg.invert_lower(linalg.cholesky(linalg.identity_like(gram) + gram))
    own = whitener.reshape(users, -1, users, streams)[index, :, index]
    if square_root:
        filters = matmul(adjoint(white), own).swapaxes(0, 1)
    else:
        weights = matmul(adjoint(whitener), own).swapaxes(0, 1).reshape(users * streams, -1)
        filters = jnp.where(rows.T.repeat(streams, 1), matmul(columns, weights), 0)
    errors = squared(whitener).sum(1).reshape(users, users, streams).mean(-1)
    reception = from_errors(filters.reshape(signal.shape), matmul(adjoint(own), own))
    return reception._replace(errors=errors)


def whitened_streams(
    streams: Complex[Array, "*batch Kd n"],
) -> tuple[Complex[Array, "*batch Kd n"], Complex[Array, "*batch Kd Kd"]]:
    """C^-1 X^H and C^-1, for the Cholesky factor C of I + X^H X, which is never formed."""
    size = streams.shape[-2]
    eye = jnp.broadcast_to(jnp.eye(size, dtype=streams.dtype), (*streams.shape[:-1], size))
    basis, _ = roots.orthonormal_rows(jnp.concatenate([streams, eye], -1))
    return basis[..., :-size], basis[..., -size:]
