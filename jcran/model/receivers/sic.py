"""Successive interference cancellation: only the users decoded later are noise."""

import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, inner_by_user, matmul
from jcran.model.clusters import ClusterView, in_cluster, masked_sum
from jcran.model.receivers.receiver import Receiver, Reception, from_root, leakage_to_all

_BLOCK_COLUMNS = 32


def _block_size(users: int, streams: int) -> int:
    """Users a block in the recursions over the decoding order, chosen to leave little padding."""
    blocks = max(round(users * streams / _BLOCK_COLUMNS), 1)
    return -(-users // blocks)


def _in_blocks(array: Complex[Array, "n K d"], size: int) -> Complex[Array, "blocks n size d"]:
    """Cut the user axis into blocks, padding the last with silent users."""
    padded = jnp.pad(array, ((0, 0), (0, -array.shape[1] % size), (0, 0)))
    return padded.reshape(len(array), -1, size, array.shape[2]).swapaxes(0, 1)


def _receive(signal: Complex[Array, "L N K d"], refined: bool) -> Reception:
    """Add users to the inverse covariance P a block at a time, from the last one decoded.

    The Cholesky factor C of I + X^H P X holds every W_k of a block, and Z = P X C^-H.
    """
    stations, antennas, users, streams = signal.shape
    rows, size = stations * antennas, _block_size(users, streams)
    width = size * streams
    blocks = _in_blocks(signal.reshape(rows, users, streams)[:, ::-1], size)

    def downdate(inverse: Array, block: Array) -> tuple[Array, tuple[Array, Array]]:
        projected = matmul(adjoint(block), inverse)
        root = linalg.cholesky(jnp.eye(width, dtype=block.dtype) + matmul(projected, block))
        filters = adjoint(linalg.solve_lower(root, projected))
        return inverse - linalg.gram(filters), (filters, root)

    def downdate_factor(factor: Array, block: Array) -> tuple[Array, tuple[Array, Array]]:
        """The same step on a square root of P, as in a square-root Kalman filter."""
        # Householder reflections are more accurate with the large entries first.
        top = [matmul(adjoint(block), factor), jnp.eye(width, dtype=block.dtype)]
        both = linalg.triangular_root(jnp.block([top, [factor, jnp.zeros_like(block)]]))
        return both[width:, width:], (both[width:, :width], both[:width, :width])

    add_block: Callable = downdate_factor if linalg.is_single(signal) else downdate
    blocks = linalg.stored(blocks.reshape(-1, rows, width))
    if len(blocks) == 1 and add_block is downdate:
        roots = linalg.covariance_root(adjoint(blocks))
        filters = adjoint(linalg.solve_lower(roots, adjoint(blocks)))
    else:
        _, (filters, roots) = lax.scan(add_block, jnp.eye(rows, dtype=signal.dtype), blocks)
    filters = filters.swapaxes(0, 1).reshape(rows, -1, streams)[:, :users][:, ::-1]
    own = jnp.arange(size)
    roots = roots.reshape(-1, size, streams, size, streams)[:, own, :, own].swapaxes(0, 1)
    return from_root(
        filters.reshape(signal.shape), roots.reshape(-1, streams, streams)[:users][::-1]
    )


def _leakage(
    channel: Complex[Array, "n M K"],
    filters: Complex[Array, "n K d"],
    own: Complex[Array, "K M M"],
    clusters: ClusterView | None,
) -> Complex[Array, "K M M"]:
    if clusters is None:
        return _leakage_to_earlier_users(channel, filters)
    everyone = leakage_to_all(channel, filters)
    spared = masked_sum(clusters.absent.T, linalg.gram(in_cluster(filters, clusters.rows)))
    local = in_cluster(channel.swapaxes(1, 2), clusters.rows)
    return everyone - matmul(adjoint(local), matmul(spared, local))


def _leakage_to_earlier_users(
    channel: Complex[Array, "n M K"], filters: Complex[Array, "n K d"]
) -> Complex[Array, "K M M"]:
    """A running sum covers the earlier blocks of users, and a mask the earlier users of a block."""
    (rows, antennas, users), streams = channel.shape, filters.shape[-1]
    size = _block_size(users, streams)
    earlier = (jnp.arange(size).repeat(streams)[:, None] < jnp.arange(size)[None])[:, None]

    def add_block(total: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, channel = block[0].reshape(rows, -1), block[1].swapaxes(1, 2)
        both = matmul(jnp.concatenate([total, adjoint(columns)]), channel.reshape(rows, -1))
        both = both.reshape(-1, antennas, size)
        filtered = jnp.where(earlier, both[rows:], 0)
        leaked = inner_by_user(channel, both[:rows]) + inner_by_user(filtered, filtered)
        return total + linalg.gram(columns), linalg.stored(leaked)

    blocks = _in_blocks(filters, size), _in_blocks(channel.swapaxes(1, 2), size)
    _, leaked = lax.scan(add_block, jnp.zeros((rows, rows), channel.dtype), blocks)
    return leaked.reshape(-1, antennas, antennas)[:users]


RECEIVER = Receiver(
    name="sic",
    summary="Successive interference cancellation. A larger weight is decoded later.",
    label="SIC",
    receive=_receive,
    removes=operator.ge,
    removed_covariance=lambda clusters, own: masked_sum(clusters.absent, own),
    leakage=_leakage,
    concave=True,
    cancels=True,
    dashed=False,
)
