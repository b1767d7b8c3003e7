"""Successive interference cancellation: only the users decoded later are noise."""

import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex

from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, matmul
from jcran.model.clusters import ClusterView, in_cluster, masked_sum
from jcran.model.receivers.receiver import Receiver, Reception, from_root
from jcran.model.receivers.user_sums import (
    as_columns,
    block_size,
    leakage_to_all,
    leakage_to_earlier_users,
    scan_blocks,
)


def _receive(signal: Complex[Array, "L N K d"], square_root: bool, refined: bool) -> Reception:
    """Add users to the inverse covariance P a block at a time, from the last one decoded.

    The Cholesky factor C of I + X^H P X holds every W_k of a block, and Z = P X C^-H.
    """
    stations, antennas, users, streams = signal.shape
    rows, size = stations * antennas, block_size(users, streams)
    width = size * streams
    last_first = signal.reshape(rows, users, streams).swapaxes(1, 2)[..., ::-1]

    def downdate(inverse: Array, block: Array) -> tuple[Array, tuple[Array, Array]]:
        projected = matmul(adjoint(block), inverse)
        root = linalg.cholesky(jnp.eye(width, dtype=block.dtype) + matmul(projected, block))
        filters = adjoint(linalg.solve_lower(root, projected))
        return inverse - linalg.gram(filters), (filters, root)

    def downdate_factor(factor: Array, block: Array) -> tuple[Array, tuple[Array, Array]]:
        """The same step on a square root of P, as in a square-root Kalman filter."""
        # Householder reflections are more accurate with the large entries first.
        top = [matmul(adjoint(block), factor), jnp.eye(width, dtype=block.dtype)]
        both = roots.triangular_root(jnp.block([top, [factor, jnp.zeros_like(block)]]))
        return both[width:, width:], (both[width:, :width], both[:width, :width])

    add_block: Callable = downdate_factor if square_root else downdate
    if size == users and not square_root:
        streams_of = adjoint(as_columns(last_first))[None]
        own_roots = roots.covariance_root(streams_of, False)
        filters = adjoint(linalg.solve_lower(own_roots, streams_of))
    else:
        filters, own_roots = scan_blocks(
            lambda carry, block: add_block(carry, as_columns(block)),
            jnp.eye(rows, dtype=signal.dtype),
            size,
            last_first,
        )
    filters = filters.swapaxes(0, 1).reshape(rows, -1, streams)[:, :users][:, ::-1]
    own = jnp.arange(size)
    own_roots = own_roots.reshape(-1, size, streams, size, streams)[:, own, :, own].swapaxes(0, 1)
    return from_root(
        filters.reshape(signal.shape), own_roots.reshape(-1, streams, streams)[:users][::-1]
    )


def _leakage(
    channel: Complex[Array, "n M K"],
    filters: Complex[Array, "n K d"],
    own: Complex[Array, "K M M"],
    clusters: ClusterView | None,
    square_root: bool,
) -> Complex[Array, "K M M"]:
    if clusters is None:
        return leakage_to_earlier_users(channel, filters, square_root)
    everyone = leakage_to_all(channel, filters)
    spared = masked_sum(clusters.absent.T, linalg.gram(in_cluster(filters, clusters.rows)))
    local = in_cluster(channel.swapaxes(1, 2), clusters.rows)
    return everyone - matmul(adjoint(local), matmul(spared, local))


RECEIVER = Receiver(
    name="sic",
    summary="Successive interference cancellation. A larger weight is decoded later.",
    receive=_receive,
    removes=operator.ge,
    removed_covariance=lambda clusters, own: masked_sum(clusters.absent, own),
    leakage=_leakage,
    concave=True,
    cancels=True,
)
