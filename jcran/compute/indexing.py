"""Choosing and placing entries, in the ways that XLA runs fast."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Float32, Int, Shaped


def largest(
    values: Float[Array, "*batch n"], count: int
) -> tuple[Float32[Array, "*batch count"], Int[Array, "*batch count"]]:
    """`lax.top_k`, whose fast form is for float32 alone."""
    top, places = lax.top_k(values.astype(jnp.float32), count)
    return top, places


def interpolated(
    table: Float[Array, "n *row"], place: Float[Array, "*shape"]
) -> Float[Array, "..."]:
    """Interpolate linearly between a table's rows, at places from 0. Beyond it, take the last."""
    below = jnp.minimum(place, len(table) - 1).astype(jnp.int32)
    low, high = (table.at[below + step].get(mode="clip") for step in (0, 1))
    share = jnp.minimum(place - below.astype(place.dtype), 1)
    return low + jnp.expand_dims(share, range(place.ndim, low.ndim)) * (high - low)


def set_at(array: Shaped[Array, "*shape"], index: Any, values: Array) -> Shaped[Array, "*shape"]:
    """`array.at[index].set(values)`. A GPU would launch kernels for each row of complex128."""

    def whole(array: Array, values: Array) -> Array:
        return array.at[index].set(values, mode="drop")

    def in_parts(array: Array, values: Array) -> Array:
        return lax.complex(whole(array.real, values.real), whole(array.imag, values.imag))

    if array.dtype != jnp.complex128:
        return whole(array, values)
    return lax.platform_dependent(array, values, cpu=whole, default=in_parts)
