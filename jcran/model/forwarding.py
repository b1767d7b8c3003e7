"""What the central processor gets, scaled so that all of its noise together is white."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from jcran.compute import linalg, roots
from jcran.model.noise import Noise, noise_under
from jcran.model.quantizers import correlation
from jcran.model.whitened import Design, Whitened, received


class Outputs(NamedTuple):
    """What scalar quantizers are given: the rows that they act on, and the SQNR of each.

    Without a transform a BS's outputs are correlated, and `error_root` is a C with C C^H the
    covariance of its own errors. The equivalent Gaussian quantizer is then C^-1 @ rows.
    """

    rows: Complex[Array, "L N N"]
    sqnr: Float[Array, "L N"]
    error_root: Complex[Array, "L N N"] | None = None


class Forwarded(NamedTuple):
    """`whitener` is (I + A noise A^H)^-1/2, lower triangular, and `gain` is whitener @ A.

    Without quantizers there is no `whitener`, and `gain` is what whitens the noise, if anything.
    """

    signal: Complex[Array, "L N K d"]
    whitener: Complex[Array, "L N N"] | None
    gain: Complex[Array, "L N N"] | None
    noise: Noise
    outputs: Outputs | None = None


def forward(problem: Whitened, design: Design, decorrelated: bool = True) -> Forwarded:
    """With `decorrelated`, the rows of A must be far from parallel, as after `scale_to_capacity`.

    The errors of different BSs are taken as uncorrelated. See `quantization_errors`.
    """
    signal = received(problem, design.beamformers)
    noise = noise_under(problem, design.beamformers)
    if (quantizers := design.quantizers) is None:
        return Forwarded(noise.whiten(signal), None, noise.whitener, noise)
    quantization, outputs = problem.compression.quantization, None
    if quantization.quantizer.scalar:
        outputs = Outputs(quantizers, output_powers(quantizers, signal, noise))
    if outputs is not None and quantization.per_antenna:
        covariance = linalg.gram(output_root(quantizers, signal, noise))
        error_root = correlation.error_root(quantization.quantizer, covariance, outputs.sqnr)
        outputs = outputs._replace(error_root=error_root)
        quantizers = linalg.solve_lower(error_root, quantizers)
    root = roots.covariance_root(
        noise.to_white(quantizers), problem.square_root or not decorrelated
    )
    whitener = linalg.invert_lower(root)
    # XLA would compute a product anew for each use, with other rounding. At high SINR the receiver
    # subtracts those uses from one another, and so magnifies their difference.
    gain = (
        linalg.matmul(whitener, quantizers) if decorrelated else linalg.substitute(root, quantizers)
    )
    signal = linalg.materialize(linalg.contract("lpn,lnkd->lpkd", gain, signal))
    return Forwarded(signal, whitener, gain, noise, outputs)


def output_powers(
    rows: Complex[Array, "L N N"], signal: Complex[Array, "L N K d"], noise: Noise
) -> Float[Array, "L N"]:
    """a Cov(y) a^H for each row a, given H V."""
    return linalg.squared(output_root(rows, signal, noise)).sum(2)


def output_root(
    rows: Complex[Array, "L N N"], signal: Complex[Array, "L N K d"], noise: Noise
) -> Complex[Array, "L N n"]:
    """A square root of the outputs' covariance."""
    of_users = linalg.contract("lpn,lnkd->lpkd", rows, signal).reshape(*rows.shape[:2], -1)
    return linalg.materialize(jnp.concatenate([of_users, noise.to_white(rows)], 2))
