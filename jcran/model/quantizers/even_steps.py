"""The correlation of the errors of two quantizers, each with even steps and a cell around zero.

The error of a step d is a sawtooth, with harmonics at a = 2 pi k / d. For Gaussian inputs of
correlation rho, two harmonics a and b correlate by exp(-(a - b)^2 / 2 - (1 - rho) a b), so only
those that lie close together count. Decoding at the centroids changes little but the gain.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from jaxtyping import Float

from jcran.model.quantizers.quantizer import PairCorrelation

_HARMONICS = 12  # of the finer step. The sum over the rest is taken as an integral.
_NEIGHBOURS = 3  # harmonics of the wider step, on each side of the nearest
_WIDEST_STEPS = 5.5, 6.5  # Between these, in standard deviations, those become too few.


def pair_correlation(
    rho: Float[Array, "*pairs"],
    steps: tuple[Float[Array, "*#pairs"], Float[Array, "*#pairs"]],
    sqnrs: tuple[Float[Array, "*#pairs"], Float[Array, "*#pairs"]],
) -> PairCorrelation:
    """For a rho from 0 to 1, and steps in standard deviations."""
    trust = jnp.interp(
        jnp.maximum(*steps), *(jnp.asarray(each, rho.dtype) for each in (_WIDEST_STEPS, (1, 0)))
    )
    first, second = (jnp.minimum(step, _WIDEST_STEPS[1]) for step in steps)
    (first_scale, first_rest), (second_scale, second_rest) = map(_error_of, (first, second), sqnrs)
    wide, fine = jnp.maximum(first, second), jnp.minimum(first, second)
    low = first_scale * second_scale * _low_harmonics(rho, wide, fine)
    return PairCorrelation(low + first_rest * second_rest * _high_harmonics(rho, wide, fine), trust)


def _error_of(
    step: Float[Array, "*shape"], sqnr: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """What scales it to unit power, and then the amplitude of all its high harmonics together."""
    gain = 1 + 2 * sum((-1) ** k * jnp.exp(-2 * (np.pi * k / step) ** 2) for k in range(1, 6))
    scale = jnp.sqrt(sqnr) / gain
    rest = 1 - scale**2 * _low_harmonics(jnp.ones_like(step), step, step)
    return scale, jnp.sqrt(jnp.maximum(rest, 1e-9))


def _low_harmonics(
    rho: Float[Array, "*pairs"], wide: Float[Array, "*#pairs"], fine: Float[Array, "*#pairs"]
) -> Float[Array, "*pairs"]:
    """Their covariance, without the part that is linear in the inputs."""
    rho, wide, fine = (each[None] for each in jnp.broadcast_arrays(rho, wide, fine))

    def terms(grid: np.ndarray) -> Float[Array, "2 T ..."]:
        return jnp.asarray(grid.reshape(2, -1, *(1,) * (rho.ndim - 1)), rho.dtype)

    def signed(of_wide: Array, of_fine: Array) -> tuple[Array, Array, Array]:
        odd = (of_wide + of_fine).astype(jnp.int32) & 1
        sign = jnp.where(of_wide > 0, 1 - 2 * odd, 0).astype(rho.dtype)
        return sign, 2 * np.pi / wide * jnp.maximum(of_wide, 1), 2 * np.pi / fine * of_fine

    of_fine, shift = terms(np.mgrid[1 : _HARMONICS + 1, -_NEIGHBOURS : _NEIGHBOURS + 1])
    sign, a, b = signed(jnp.round(wide / fine * of_fine) + shift, of_fine)
    alike = 2 * sign * jnp.exp(-((a - b) ** 2) / 2 - (1 - rho) * a * b) / (a * b)
    # Harmonics of opposite signs, and the linear part, fade as exp(-(a^2 + b^2) / 2).
    sign, a, b = signed(*terms(np.mgrid[1 : _NEIGHBOURS + 2, 1 : _NEIGHBOURS + 2]))
    rest = sign * jnp.exp(-(a**2 + b**2) / 2) * (2 * jnp.exp(-rho * a * b) / (a * b) + 4 * rho)
    return alike.sum(0) - rest.sum(0)


def _high_harmonics(
    rho: Float[Array, "*pairs"], wide: Float[Array, "*#pairs"], fine: Float[Array, "*#pairs"]
) -> Float[Array, "*pairs"]:
    """Their correlation. Their signs alternate and cancel, unless the steps' ratio is odd."""
    ratio = 2 * jnp.floor(wide / fine / 2) + 1
    a, b = (2 * np.pi * (_HARMONICS + 0.5) / step for step in (wide / ratio, fine))
    # Thresholds part in proportion to their place. A wide step has just one that counts.
    place = jnp.maximum(1, np.pi / 8 * wide**2)
    apart = place * (a - b) ** 2 / 2 + (1 - rho) * a * b + 1e-12
    return (jnp.exp(-apart) - jnp.sqrt(np.pi * apart) * erfc(jnp.sqrt(apart))) / ratio
