"""Sharing a link's capacity among its outputs, as the SQNR of each."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jcran.model.quantizers.quantization import NATS_PER_REAL_BIT, Count, Quantization, count_below

_NEWTON_STEPS = 5


def level_for_load(
    shares: Float[Array, "*batch N"], target: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The t with sum(log(1 + t * shares)) = target, for shares of at most 1."""
    size = shares.shape[-1]
    if size <= 2:
        first, second, rise = shares[..., 0], shares[..., -1] * (size - 1), jnp.expm1(target)
        total = first + second
        return 2 * rise / (total + jnp.sqrt(total**2 + 4 * first * second * rise))
    logs, total = jnp.log(shares), shares.sum(-1)

    def newton(_: Array, level: Array) -> Array:
        exponent = level[..., None] + logs
        load = jnp.logaddexp(exponent, 0)
        return level - (load.sum(-1) - target) / jnp.exp(exponent - load).sum(-1)

    # The load is convex in log t and both starts lie above the root, so Newton never overshoots.
    above = target + jnp.log(-jnp.expm1(-target) / total), (target - logs.sum(-1)) / size
    steps = 10 + 2 * (size // 32).bit_length()
    return jnp.exp(lax.fori_loop(0, steps, newton, jnp.minimum(*above)))


def in_proportion(
    quantization: Quantization,
    shares: Float[Array, "*batch n"],
    target_nats: Float[Array, "*batch"],
) -> Float[Array, "*batch n"]:
    """SQNRs in proportion to the shares, whose relaxed loads add up to the target."""
    ideal = level_for_load(shares, target_nats)[..., None] * shares
    if not quantization.quantizer.scalar:
        return ideal

    def newton(_: Array, sqnr: Array) -> Array:
        load, slope = jax.jvp(quantization.relaxed_load_nats, (sqnr,), (sqnr,))
        return sqnr * jnp.exp((target_nats - load.sum(-1)) / slope.sum(-1))[..., None]

    return lax.fori_loop(0, _NEWTON_STEPS, newton, ideal)


def in_integer_bits(
    quantization: Quantization, worth: Float[Array, "*F L N"], capacity_nats: Float[Array, " L"]
) -> Float[Array, "*F L N"]:
    """The SQNRs of the integer bits that minimise each link's sum(worth * D), taken greedily."""
    (_, sqnr), by_link = quantization.table(worth.dtype), jnp.moveaxis(worth, -2, 0)
    gains = by_link.reshape(len(by_link), -1, 1) * -jnp.diff(1 / (1 + sqnr))[None, None]
    gains, subbands = gains.reshape(len(by_link), -1), math.prod(worth.shape[:-2])
    taken = (_ranks(gains) + 1 <= _real_bits(subbands * capacity_nats)[:, None]) & (gains > 0)
    return jnp.moveaxis(sqnr[taken.reshape(*by_link.shape, -1).sum(-1)], 0, -2)


def of_budget(
    loads_nats: Float[Array, " L"], capacity_nats: Float[Array, " L"], total_nats: Float[Array, ""]
) -> Float[Array, " L"]:
    """Loads within a budget, in integer bits. Those that rounding down cuts most are rounded up."""
    wanted, most = loads_nats / NATS_PER_REAL_BIT, jnp.floor(_real_bits(capacity_nats))
    bits = jnp.minimum(jnp.floor(wanted), most)
    rank = _ranks(jnp.where(bits < most, wanted - bits, -1))
    spare = _real_bits(total_nats) - bits.sum()
    return jnp.minimum(bits + (rank + 1 <= spare), most) * NATS_PER_REAL_BIT


def strongest(strength: Float[Array, "L N"], count: Count) -> Bool[Array, "L N"]:
    return _ranks(strength) < jnp.reshape(count, (-1, 1))


def _ranks(values: Float[Array, "*batch n"]) -> Int[Array, "*batch n"]:
    """0 for the largest."""
    return jnp.argsort(jnp.argsort(-values, stable=True))


def equally(
    quantization: Quantization, outputs: Count, capacity_nats: Float[Array, " L"]
) -> Float[Array, " L"]:
    """The highest SQNR that all outputs of a link can have alike, which may be zero."""
    each = capacity_nats / outputs
    if not quantization.quantizer.integer_bits:
        return in_proportion(quantization, jnp.ones_like(each)[:, None], each)[:, 0]
    bits, sqnr = quantization.table(each.dtype)
    return sqnr[count_below(bits[1:], _real_bits(each))]


def equally_in_subbands(
    quantization: Quantization,
    outputs: Count,
    snr: Float[Array, "F L"],
    capacity_nats: Float[Array, " L"],
) -> Float[Array, "F L"]:
    """`equally` for each subband, with about the same quantization noise in all of a link's."""
    budget_nats = len(snr) * capacity_nats / outputs
    snr = snr.T + jnp.finfo(snr.dtype).tiny
    shares = jnp.maximum(snr / snr.max(1, keepdims=True), 1e-10)
    if not quantization.quantizer.integer_bits:
        return in_proportion(quantization, shares, budget_nats).T
    bits, sqnr = quantization.table(shares.dtype)
    # Each further step of the table must be worth less a bit, so that they are taken in turn.
    worth = lax.cummin(-jnp.diff(1 / (1 + sqnr)) / jnp.diff(bits))
    order = jnp.argsort(-(shares[..., None] * worth[None, None]).reshape(len(shares), -1))
    fits = jnp.diff(bits)[order % len(worth)].cumsum(1) <= _real_bits(budget_nats)[:, None]
    taken = jnp.take_along_axis(fits, jnp.argsort(order), 1)
    return sqnr[taken.reshape(*shares.shape, -1).sum(-1)].T


def _real_bits(capacity_nats: Float[Array, " L"]) -> Float[Array, " L"]:
    """A capacity in bits a real sample, raised a little so that rounding takes no bit away."""
    return capacity_nats / NATS_PER_REAL_BIT * (1 + 8 * jnp.finfo(capacity_nats.dtype).eps)


def carries_nothing(
    quantization: Quantization, antennas: Count, capacity_nats: Float[Array, " L"]
) -> Bool[Array, " L"]:
    """Whether a link is too narrow for the fewest integer bits."""
    outputs = quantization.dimensions(antennas) if quantization.per_antenna else 1
    return equally(quantization, outputs, capacity_nats) == 0
