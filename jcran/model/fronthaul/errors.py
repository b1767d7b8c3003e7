"""The covariance of all scalar quantizers' errors, which is noise to the receiver.

Outputs that hear the same users make correlated errors, at one BS and at different ones. Each
row of A is scaled so that its own error has unit power.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jcran.compute import linalg
from jcran.compute.indexing import set_at
from jcran.compute.linalg import adjoint, matmul
from jcran.model.fronthaul.vector import through
from jcran.model.noise import Whitener
from jcran.model.quantizers import correlation
from jcran.model.quantizers.quantizer import Quantizer
from jcran.model.whitened import Design, Forwarded, Whitened


def forward_with_errors(
    problem: Whitened, design: Design, sqnr: Float[Array, "L N"] | None = None
) -> Forwarded:
    """The signal, whitened as if the errors were uncorrelated, with their true `coupling`.

    Giving the rows' `sqnr`, where that is held, saves a gradient from following it.
    """
    heard, noise = problem.heard(design.beamformers), problem.noise_under(design.beamformers)
    forwarded = through(design.quantizers, heard, noise, problem.square_root, decorrelated=False)
    outputs = output_root(design.quantizers, heard, noise)
    sqnr = linalg.squared(outputs).sum(2) if sqnr is None else sqnr
    coupling = _definite(_off_diagonal(problem.fronthaul.quantization.quantizer, outputs, sqnr))
    for _ in range(2):
        by_station = coupling.reshape(*outputs.shape[:2], -1)
        coupling = adjoint(matmul(forwarded.whitener, by_station).reshape(coupling.shape))
    return forwarded._replace(coupling=coupling)


def output_root(
    rows: Complex[Array, "L N N"], signal: Complex[Array, "L N K d"], noise: Whitener
) -> Complex[Array, "L N n"]:
    """A square root of the covariance of each BS's outputs, given H V."""
    of_users = linalg.contract("lpn,lnkd->lpkd", rows, signal).reshape(*rows.shape[:2], -1)
    return linalg.materialize(jnp.concatenate([of_users, noise.to_white(rows)], 2))


def _off_diagonal(
    quantizer: Quantizer, outputs: Complex[Array, "L N n"], sqnr: Float[Array, "L N"]
) -> Complex[Array, "LN LN"]:
    """The errors' correlation between each two outputs, given a root of their covariance.

    Each BS is paired with the half of the others that follow it in a ring, so that a pair comes
    once. Only a BS's pair with itself, or with the one opposite, comes in both orders.
    """
    stations, antennas = outputs.shape[:2]
    offsets = np.arange(stations // 2 + 1)
    own = np.arange(stations, dtype=np.int32)[:, None]
    following = (own + offsets[None].astype(np.int32)) % stations
    weights = jnp.asarray(np.where(2 * offsets % stations, 1, 0.5).repeat(antennas), sqnr.dtype)
    # The root's last columns are a BS's noise, which it shares with no other.
    shared = ((offsets[:, None] == 0) | (np.arange(outputs.shape[2])[::-1] >= antennas))[:, None]

    def with_others(others: Array) -> Complex[Array, "H N N"]:
        theirs = lax.collapse(jnp.where(shared, outputs[others], 0), 0, 2)
        covariance = matmul(outputs[others[0]], adjoint(theirs))
        errors = correlation.between(quantizer, covariance, sqnr[others[0]], sqnr[others].ravel())
        return (weights[None] * errors).reshape(antennas, -1, antennas).swapaxes(0, 1)

    blocks = jnp.zeros((stations, stations, antennas, antennas), outputs.dtype)
    blocks = set_at(blocks, (own, following), lax.map(with_others, jnp.asarray(following)))
    half = blocks.swapaxes(1, 2).reshape(stations * antennas, -1)
    return (half + adjoint(half)) * (1 - linalg.identity_like(half))


def _definite(off_diagonal: Complex[Array, "LN LN"]) -> Complex[Array, "LN LN"]:
    """Shrink the correlations until the matrix has as much margin as it lacked to be definite.

    Each is approximate, so for nearly identical inputs they may together promise a combination of
    outputs with no error at all.
    """
    given, eye = lax.stop_gradient(off_diagonal), linalg.identity_like(off_diagonal)

    def is_too_little(shrinkage: Float[Array, ""]) -> Array:
        root = linalg.cholesky(eye + (1 - shrinkage / 2) * given)
        return ~jnp.isfinite(root).all() & (shrinkage < 0.5)

    least = jnp.asarray(correlation.LEAST_SHRINKAGE, given.real.dtype)
    return (1 - lax.while_loop(is_too_little, lambda share: 2 * share, least)) * off_diagonal
