"""One drop of a scenario, and the random numbers that it is made from.

Random numbers are drawn in float32 and then widened, so both precisions see the same drops.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.checks import Tensor


class Sample(NamedTuple):
    """One fading draw of one drop, or a block of them, which share all but their channels."""

    drop: Int[Tensor, ""]
    draw: Int[Tensor, "*block"]


class Prior(NamedTuple):
    """What is known of a channel before its pilots: each column is CN(mean, root root^H).

    `gain` is the mean power of an entry, the mean's part included.
    """

    gain: Float[Tensor, "L K"]
    root: Complex[Tensor, "L K N N"]
    mean: Complex[Tensor, "L K N M"] | None = None


class Estimate(NamedTuple):
    """What pilots tell of a channel, and the covariance of each column of its error."""

    channel: Complex[Tensor, "L K N M"]
    error: Complex[Tensor, "L K N N"]


class Drop(NamedTuple):
    """The channels of one placement. `closeness` ranks the BSs for each user.

    With pilots, estimation takes the `prior`. It gives the `estimate`, each user's `pilot`, and
    `dcc`, which says which BSs serve each user under dynamic cooperation clustering.
    In the downlink, `interference_mw` reaches each user from the BSs that do not cooperate.
    """

    channel: Complex[Tensor, "L K N M"]
    power_mw: Float[Tensor, ""]
    noise_mw: Float[Tensor, " L"]
    serving: Int[Tensor, " K"]
    closeness: Float[Tensor, "K L"]
    positions_m: Complex[Tensor, " K"] | None = None
    prior: Prior | None = None
    estimate: Estimate | None = None
    dcc: Bool[Tensor, "K L"] | None = None
    pilot: Int[Tensor, " K"] | None = None
    interference_mw: Float[Tensor, " K"] | None = None


for _record in (Prior, Estimate, Drop):
    jax.export.register_namedtuple_serialization(
        _record, serialized_name=f"jcran.{_record.__name__}"
    )


def drop_key(seed: Int[Array, ""] | int, index: Int[Tensor, ""] | int) -> Array:
    """The random key of a drop, which depends on the seed and its own index alone."""
    words = jnp.stack([jnp.uint32(0), jnp.asarray(seed, jnp.uint32)])
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)


def key_of_draw(key: Array, draw: Int[Tensor, ""] | int) -> Array:
    """The first fading draw keeps the key itself."""
    later = jax.random.fold_in(key, draw)
    return jax.lax.select(jnp.asarray(draw) == 0, key, later)


def uniform(key: Array, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    return jax.random.uniform(key, shape, jnp.float32).astype(float)


def normal(key: Array, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    return jax.random.normal(key, shape, jnp.float32).astype(float)


def complex_normal(key: Array, shape: tuple[int, ...]) -> Complex[Array, "*shape"]:
    """Independent CN(0, 1) entries."""
    parts = normal(key, (2, *shape))
    return jax.lax.complex(parts[0], parts[1]) * 0.5**0.5
