"""Sums over the other users, at a cost linear in K."""

from collections.abc import Callable
from typing import Any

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


def scan_blocks(step: Callable, carry: Any, size: int, *arrays: Complex[Array, "n p K"]) -> Any:
    """The outputs of `lax.scan` over blocks of users. Silent ones pad the last block."""
    users = arrays[0].shape[-1]
    padded = [
        linalg.materialize(jnp.pad(each, ((0, 0), (0, 0), (0, -users % size)))) for each in arrays
    ]

    def on_block(carry: Any, start: Array) -> tuple[Any, Any]:
        blocks = (lax.dynamic_slice_in_dim(each, start, size, 2) for each in padded)
        return step(carry, *map(linalg.materialize, blocks))

    return lax.scan(on_block, carry, jnp.arange(0, users, size, dtype=jnp.int32))[1]


def as_columns(block: Complex[Array, "n d size"]) -> Complex[Array, "n size*d"]:
    """The block as a matrix, with each user's streams side by side."""
    return block.swapaxes(1, 2).reshape(len(block), -1)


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
    """`leakage_to_all`, but over the users decoded earlier: a running sum over blocks of them.

    With `square_root` that sum of Z_j Z_j^H is held as its root.
    """
    (rows, antennas, users), streams = channel.shape, filters.shape[-1]
    size = block_size(users, streams)
    earlier = (jnp.arange(size).repeat(streams)[:, None] < jnp.arange(size)[None])[:, None]

    def add_block(total: Array, filters: Array, channel: Array) -> tuple[Array, Array]:
        columns = as_columns(filters)
        left = jnp.concatenate([adjoint(total) if square_root else total, adjoint(columns)])
        both = linalg.materialize(
            matmul(left, channel.reshape(rows, -1)).reshape(-1, antennas, size)
        )
        passed, filtered = both[:rows], jnp.where(earlier, both[rows:], 0)
        leaked = inner_by_user(passed if square_root else channel, passed)
        leaked = linalg.materialize(leaked + inner_by_user(filtered, filtered))
        if square_root:
            return roots.triangular_root(jnp.hstack([columns, total])), leaked
        return total + linalg.gram(columns), leaked

    start = jnp.zeros((rows, rows), channel.dtype)
    if square_root:  # of full rank, but below rounding
        precision = jnp.finfo(channel.dtype)
        floor = precision.eps * jnp.sqrt(linalg.squared(filters).sum((1, 2))) + precision.tiny**0.4
        start += jnp.diag(floor)
    leaked = scan_blocks(add_block, start, size, filters.swapaxes(1, 2), channel)
    return leaked.reshape(-1, antennas, antennas)[:users]
