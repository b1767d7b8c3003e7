"""Random designs to ascend from. They depend on the attempt's number, and on no seed or batch."""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import threefry_2x32
from jaxtyping import Bool, Float, Int

from jcran.compute import linalg
from jcran.model.whitened import Design, Whitened
from jcran.solvers.search import working_set
from jcran.solvers.start import break_symmetry
from jcran.solvers.stopping import Outcome

_SILENCED_USERS, _MOST_SILENCED_SHARE = 4.0, 0.4
_POWER_SPREAD_DB = 40.0


def perturbed(
    problem: Whitened, best: Outcome, attempt: Int[Array, ""], restart: Bool[Array, ""]
) -> Design:
    """Silence a few users and wake others at random powers, or with `restart` draw all anew.

    The quantizers always start afresh: the old ones have dropped what only new users would send.
    """
    assert best.rates_nats is not None
    beamformers, quantizers = best.design
    users, *shape = beamformers.shape
    draws = uniform(attempt, 3 + 2 * shape[0] * shape[1], users).astype(best.rates_nats.dtype)
    priority, staying, back_off = draws[:3]
    beams = lax.complex(*(2 * draws[3:].reshape(2, *shape, -1) - 1)).transpose(2, 0, 1)
    beams *= lax.rsqrt(linalg.squared(beams).sum((1, 2), keepdims=True))

    active = working_set.activity(problem, beamformers, best.rates_nats) >= 1
    active &= ~restart
    silenced_share = _SILENCED_USERS / active.sum(dtype=draws.dtype)
    kept = active & (staying > jnp.minimum(silenced_share, _MOST_SILENCED_SHARE))
    woken = jnp.zeros_like(active).at[working_set.most_active(problem, kept + priority)].set(True)
    power = jnp.where(woken & ~active, 10 ** (-_POWER_SPREAD_DB / 10 * back_off**2), 0)
    return Design(
        jnp.where(kept[:, None, None], beamformers, beams * jnp.sqrt(power)[:, None, None]),
        None if quantizers is None else break_symmetry(problem, linalg.identity_like(quantizers)),
    )


def uniform(seed: Int[Array, ""], rows: int, columns: int) -> Float[Array, "rows columns"]:
    """`jax.random` would count in 64 bits, which a TPU lacks, and depend on the caller's config."""
    key = jnp.stack([0, seed]).astype(jnp.uint32)
    bits = threefry_2x32(key, jnp.arange(rows * columns, dtype=jnp.uint32))
    return bits.reshape(rows, columns).astype(jnp.float32) / 2.0**32
