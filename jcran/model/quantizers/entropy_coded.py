"""Evenly spaced cells, one of them around zero, decoded at their centroids and sent at entropy.

The error of a step d is a sawtooth, with harmonics at a = 2 pi k / d. For Gaussian inputs of
correlation rho, two harmonics a and b correlate by exp(-(a - b)^2 / 2 - (1 - rho) a b), so only
those that lie close together count. Decoding at the centroids changes little but the gain.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from jaxtyping import Float

from jcran.model.quantizers import gaussian
from jcran.model.quantizers.quantizer import (
    OperatingPoints,
    PairCorrelation,
    Quantized,
    Quantizer,
    Staircase,
    entropy_bits,
)

# Below the finest step, halving it adds exactly one bit, and every centroid is in the middle.
_STEPS = np.concatenate([np.linspace(16, 2, 281), np.geomspace(2, 2**-7, 161)[1:]])
_REACH = 12.0  # standard deviations, beyond which one cell takes all
_HARMONICS = 12  # of the finer step. The sum over the rest is taken as an integral.
_NEIGHBOURS = 3  # harmonics of the wider step, on each side of the nearest
_WIDEST_STEPS = 5.5, 6.5  # Between these, in standard deviations, those become too few.


def _staircase(step: float) -> Staircase:
    thresholds = np.arange(step / 2, _REACH, step)
    return Staircase(thresholds, gaussian.cells_from(thresholds).centroids)


def _entropy_bits(staircase: Staircase) -> float:
    positive = gaussian.cells_from(staircase.thresholds).probability
    outside = 2 * positive.sum()
    return -(2 * positive @ np.log(positive) + (1 - outside) * np.log1p(-outside)) / np.log(2)


@cache
def _points() -> OperatingPoints:
    staircases = [_staircase(step) for step in _STEPS]
    bits, sqnr = np.array([(_entropy_bits(s), gaussian.sqnr_of_staircase(s)) for s in staircases]).T
    return OperatingPoints(bits, sqnr, staircases)


def step_for(bits: float) -> float:
    from scipy.interpolate import CubicSpline

    table = _points().bits
    within = np.clip(bits, table[0], table[-1])
    return np.exp(CubicSpline(np.log(table), np.log(_STEPS))(np.log(within))) * 2 ** (within - bits)


def _pair_correlation(
    rho: Float[Array, "*pairs"], first: Float[Array, "*#pairs"], second: Float[Array, "*#pairs"]
) -> PairCorrelation:
    known = _points().sqnr
    # The step times the root of the SQNR levels out at the table's fine end.
    table = jnp.asarray([np.log(known), _STEPS * known**0.5], rho.dtype)

    def step(sqnr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.interp(jnp.log(sqnr), *table) / jnp.sqrt(sqnr)

    return _of_even_steps(rho, (step(first), step(second)), (first, second))


def _quantize(samples: Float[np.ndarray, " n"], bits: float) -> Quantized:
    step = step_for(bits)
    index = np.rint(samples / step).astype(np.int64)
    if step < _STEPS[-1]:
        return Quantized(index * step, entropy_bits(index))
    levels = np.append(0, _staircase(step).levels)
    return Quantized(np.sign(index) * levels.take(np.abs(index), mode="clip"), entropy_bits(index))


def _of_even_steps(
    rho: Float[Array, "*pairs"],
    steps: tuple[Float[Array, "*#pairs"], Float[Array, "*#pairs"]],
    sqnrs: tuple[Float[Array, "*#pairs"], Float[Array, "*#pairs"]],
) -> PairCorrelation:
    """The errors' correlation, for a rho from 0 to 1 and steps in standard deviations."""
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
    """The factor that gives an error unit power, and the joint amplitude of its high harmonics."""
    gain = 1 + 2 * sum((-1) ** k * jnp.exp(-2 * (np.pi * k / step) ** 2) for k in range(1, 6))
    scale = jnp.sqrt(sqnr) / gain
    rest = 1 - scale**2 * _low_harmonics(jnp.ones_like(step), step, step)
    return scale, jnp.sqrt(jnp.maximum(rest, 1e-9))


def _low_harmonics(
    rho: Float[Array, "*pairs"], wide: Float[Array, "*#pairs"], fine: Float[Array, "*#pairs"]
) -> Float[Array, "*pairs"]:
    """The covariance of the low harmonics, without the part that is linear in the inputs."""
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
    """The correlation of the high harmonics, which cancel unless the steps' ratio is odd."""
    ratio = 2 * jnp.floor(wide / fine / 2) + 1
    a, b = (2 * np.pi * (_HARMONICS + 0.5) / step for step in (wide / ratio, fine))
    # Thresholds part in proportion to their place. A wide step has just one that counts.
    place = jnp.maximum(1, np.pi / 8 * wide**2)
    apart = place * (a - b) ** 2 / 2 + (1 - rho) * a * b + 1e-12
    return (jnp.exp(-apart) - jnp.sqrt(np.pi * apart) * erfc(jnp.sqrt(apart))) / ratio


QUANTIZER = Quantizer(
    name="entropy_coded",
    summary="Evenly spaced cells and an entropy coder, at any number of bits a sample.",
    points=_points,
    pair_correlation=_pair_correlation,
    quantize=_quantize,
)
