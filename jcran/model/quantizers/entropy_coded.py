"""Evenly spaced cells, one of them around zero, decoded at their centroids and sent at entropy."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jcran.model.quantizers import even_steps, gaussian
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

    return even_steps.pair_correlation(rho, (step(first), step(second)), (first, second))


def _quantize(samples: Float[np.ndarray, " n"], bits: float) -> Quantized:
    step = step_for(bits)
    index = np.rint(samples / step).astype(np.int64)
    if step < _STEPS[-1]:
        return Quantized(index * step, entropy_bits(index))
    levels = np.append(0, _staircase(step).levels)
    return Quantized(np.sign(index) * levels.take(np.abs(index), mode="clip"), entropy_bits(index))


QUANTIZER = Quantizer(
    name="entropy_coded",
    summary="Evenly spaced cells and an entropy coder, at any number of bits a sample.",
    points=_points,
    pair_correlation=_pair_correlation,
    quantize=_quantize,
)
