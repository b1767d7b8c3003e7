"""Pilots: who shares one, and the MMSE estimates that they give.

A user of M antennas takes M orthogonal sequences, which together count as one pilot here.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.schema import STATIC, pytree
from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, matmul
from jcran.network.clustering import dynamic_cooperation
from jcran.network.drop import Drop, Estimate, Prior, Sample, complex_normal, drop_key, key_of_draw

_NOISE_STREAM = 2**31  # folded into a drop's key, from which its channel splits other keys


def assign(gain: Float[Array, "L K"], pilots: int) -> Int[Array, " K"]:
    """The first users get a pilot each. A later one takes that least heard at its strongest BS."""

    def take(heard: Float[Array, "L pilots"], user: tuple[Array, Array]) -> tuple[Array, Array]:
        index, own = user
        pilot = jnp.where(index < pilots, index, heard[own.argmax()].argmin().astype(jnp.int32))
        return heard.at[:, pilot].add(own), pilot

    users = jnp.arange(gain.shape[1], dtype=jnp.int32), gain.T
    return lax.scan(take, jnp.zeros((len(gain), pilots), gain.dtype), users)[1]


def estimate(
    prior: Prior,
    channel: Complex[Array, "L K N M"],
    noise: Complex[Array, "L K N M"],
    sharing: Bool[Array, "K K"],
    snr: Float[Array, " L"],
) -> Estimate:
    """The MMSE estimates, from the sum of the channels on each pilot and CN(0, 1) `noise`.

    `snr` is the energy of one antenna's sequence over the noise at each BS. With R = S S^H, and Q
    the covariance of all else on the pilot, the error's is S (I + S^H Q^-1 S)^-1 S^H. Unlike
    R - R (Q + R)^-1 R, that stays positive at any SNR.
    """
    amplitude = jnp.sqrt(snr)[:, None, None, None]
    mean = 0 if prior.mean is None else prior.mean
    root, others = amplitude * prior.root, sharing & ~jnp.eye(len(sharing), dtype=bool)
    contamination = _summed(others, linalg.gram(root))
    disturbance = linalg.cholesky(linalg.identity_like(contamination) + contamination)
    heard = amplitude * _summed(sharing, channel - mean) + noise
    seen = adjoint(linalg.solve_lower(disturbance, root))
    shrinkage = linalg.invert_lower(roots.covariance_root(seen))
    error_root = matmul(jnp.asarray(prior.root), adjoint(shrinkage))
    # The filter is the same for every draw, so `vmap` over draws works it out once.
    filters = linalg.solve_lower(disturbance, adjoint(matmul(shrinkage, seen)), transposed=True)
    filters = linalg.materialize(matmul(error_root, adjoint(filters)))
    return Estimate(mean + matmul(filters, heard), linalg.gram(error_root))


def _summed(
    mask: Bool[Array, "K K"], matrices: Complex[Array, "L K a b"]
) -> Complex[Array, "L K a b"]:
    return jnp.einsum("kj,ljab->lkab", mask.astype(matrices.dtype), matrices, precision="highest")


@pytree
class Pilots:
    """How many there are, the study's seed, and the energy of one antenna's sequence."""

    count: int = dataclasses.field(metadata=STATIC)
    seed: Int[Array, ""] | int
    energy_mw: Float[Array, ""] | float


def estimate_drop(
    given: tuple[Drop, Sample], sent: Pilots
) -> tuple[Estimate, Bool[Array, "K L"], Int[Array, " K"]]:
    """The MMSE estimates of a drop's block of draws, its DCC clusters, and each user's pilot."""
    (drop, sample), pilots = given, sent.count
    prior = drop.prior
    assert prior is not None
    gain, snr = jnp.asarray(prior.gain), jnp.asarray(sent.energy_mw) / drop.noise_mw
    pilot = assign(gain, pilots)
    stations, _, *antennas = drop.channel.shape[-4:]

    def of_draw(channel: Complex[Array, "L K N M"], draw: Int[Array, ""]) -> Estimate:
        with jax.threefry_partitionable(False):
            key = jax.random.fold_in(drop_key(sent.seed, sample.drop), jnp.uint32(_NOISE_STREAM))
            noise = complex_normal(key_of_draw(key, draw), (stations, pilots, *antennas))
        return estimate(prior, channel, noise[:, pilot], pilot[:, None] == pilot[None], snr)

    of_block: Any = of_draw
    for _ in jnp.shape(sample.draw):
        of_block = jax.vmap(of_block, out_axes=Estimate(0, None))  # type: ignore[arg-type]
    found = of_block(jnp.asarray(drop.channel), sample.draw)
    return found, dynamic_cooperation(gain, pilot, pilots), pilot
