"""Sums over the other users, at a cost linear in K."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, inner_by_user, matmul

_BLOCK_COLUMNS = 32


def block_size(users: int, streams: int) -> int:
    """Users a block in the recursions over the decoding order."""
    size = max(_BLOCK_COLUMNS // streams, 1)
    return users if users < 2 * size else size


def in_blocks(array: Complex[Array, "n K d"], size: int) -> Complex[Array, "blocks n size d"]:
    """Cut the user axis into blocks, padding the last with silent users."""
    padded = jnp.pad(array, ((0, 0), (0, -array.shape[1] % size), (0, 0)))
    return padded.reshape(len(array), -1, size, array.shape[2]).swapaxes(0, 1)


def leakage_to_all(
    channel: Complex[Array, "LN M K"], filters: Complex[Array, "LN K d"]
) -> Complex[Array, "K M M"]:
    """H_k^H (sum_j Z_j Z_j^H) H_k, over every user j."""
    columns, flat = (array.reshape(len(channel), -1) for array in (filters, channel))
    passed = linalg.matmul(linalg.gram(columns), flat)
    return linalg.inner_by_user(channel, passed.reshape(channel.shape))


def leakage_to_earlier_users(
    channel: Complex[Array, "n M K"], filters: Complex[Array, "n K d"], square_root: bool
) -> Complex[Array, "K M M"]:
    """A running sum covers the earlier blocks of users, and a mask the earlier users of a block.

    With `square_root` that sum of Z_j Z_j^H is held as its root.
    """
    (rows, antennas, users), streams = channel.shape, filters.shape[-1]
    size = block_size(users, streams)
    earlier = (jnp.arange(size).repeat(streams)[:, None] < jnp.arange(size)[None])[:, None]

    def add_block(total: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, channel = block[0].reshape(rows, -1), block[1]
        left = jnp.concatenate([adjoint(total) if square_root else total, adjoint(columns)])
        both = linalg.stored(matmul(left, channel.reshape(rows, -1)).reshape(-1, antennas, size))
        passed, filtered = both[:rows], jnp.where(earlier, both[rows:], 0)
        leaked = inner_by_user(passed if square_root else channel, passed)
        leaked = linalg.stored(leaked + inner_by_user(filtered, filtered))
        if square_root:
            return roots.triangular_root(jnp.hstack([columns, total])), leaked
        return total + linalg.gram(columns), leaked

    start = jnp.zeros((rows, rows), channel.dtype)
    if square_root:  # of full rank, but below rounding
        precision = jnp.finfo(channel.dtype)
        floor = precision.eps * jnp.sqrt(linalg.squared(filters).sum((1, 2))) + precision.tiny**0.4
        start += jnp.diag(floor)
    blocks = in_blocks(filters, size), in_blocks(channel.swapaxes(1, 2), size).swapaxes(2, 3)
    return lax.scan(add_block, start, blocks)[1].reshape(-1, antennas, antennas)[:users]
