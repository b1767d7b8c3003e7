"""The correlation of the errors of scalar quantizers whose inputs are correlated.

Expand a quantizer in Hermite polynomials, with coefficients c_n. For Gaussian inputs of correlation
rho, the errors of two then have the covariance sum_{n > 1} c_n c'_n rho^n (Mehler's formula). Here
the terms beyond order 31 lose their signs, and each is shared between the two nearest orders
2^k + 1, whose powers come by squaring. A factor on those high orders gives their correlation in
quantizers of unequal bits. That is rough for nearly identical inputs, so a quantizer's own
`pair_correlation` takes over where it has one.
"""

import math
from collections.abc import Iterator
from functools import cache, partial
from itertools import repeat
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Complex, Float

from jcran.compute import linalg
from jcran.compute.indexing import interpolated
from jcran.model.quantizers import gaussian
from jcran.model.quantizers.quantizer import Quantizer, Staircase

# Of each correlation, so that rounding cannot make identical errors more than fully correlated.
LEAST_SHRINKAGE = 1e-3

_SIGNED = np.arange(3, 33, 2)
_ORDERS = np.append(_SIGNED, 2.0 ** np.arange(5, 25) + 1)
_EXPANDED = np.arange(3, 258, 2)  # Beyond, the terms fall as those of a single step do.
# A quantizer that adapts errs more than its mean staircase. From this order on, the rest of its
# error is given half the staircase's order: a fit to samples of block floating point.
_ADAPTING_ORDER = 13
_COINCIDING_RATIOS = 1, 3, 5  # of two steps, at which all of the wider one's thresholds are shared
_LEAST_SHARE = 1e-5  # Less is taken as none.
_MOST_EXPANDED_STEPS = 2048  # More leave an error 65 dB down, nearly all of it of high order.


def error_root(
    quantizer: Quantizer, covariance: Complex[Array, "L N N"], sqnr: Float[Array, "L N"]
) -> Complex[Array, "L N N"]:
    """The Cholesky factor of the errors' covariance, for each BS's outputs of equal bits.

    The mean of a bias is one interferer, which all BSs hear and null together. So each BS is
    charged an equal share of its power.
    """
    eye = linalg.identity_like(covariance)
    correlation = between(quantizer, covariance, sqnr, sqnr, equal_bits=True)
    errors = eye + (1 - eye) * (1 - LEAST_SHRINKAGE) * correlation
    if quantizer.bias is not None:
        mean = jnp.where(sqnr > 0, _bias(quantizer, jnp.where(sqnr > 0, sqnr, 1))[1], 0)
        errors -= (1 - 1 / len(sqnr)) * (1 - LEAST_SHRINKAGE) * mean[..., None] * mean[:, None]
    return linalg.cholesky(errors)


def between(
    quantizer: Quantizer,
    covariance: Complex[Array, "*batch a b"],
    first_sqnr: Float[Array, "*batch a"],
    second_sqnr: Float[Array, "*batch b"],
    equal_bits: bool = False,
) -> Complex[Array, "*batch a b"]:
    """The correlation of the errors of two sets of outputs, given the covariance between them.

    With `equal_bits` the series alone is close, and fast enough for an ascent.
    """
    sqnrs = first_sqnr[..., None], second_sqnr[..., None, :]
    sent = (sqnrs[0] > 0) & (sqnrs[1] > 0)
    first, second = (jnp.where(sqnr > 0, sqnr, 1) for sqnr in sqnrs)
    rho = lax.rsqrt(first) * covariance * lax.rsqrt(second)
    parts = jnp.clip(jnp.stack([rho.real, rho.imag]), -1, 1)
    if quantizer.bias is not None:
        return jnp.where(sent, _of_biased(quantizer, equal_bits, parts, first, second), 0)
    return jnp.where(sent, lax.complex(*_of_odd(quantizer, equal_bits, parts, first, second)), 0)


def _of_biased(
    quantizer: Quantizer,
    equal_bits: bool,
    parts: Float[Array, "2 *pairs"],
    first_sqnr: Float[Array, "*#pairs"],
    second_sqnr: Float[Array, "*#pairs"],
) -> Complex[Array, "*pairs"]:
    """The errors' correlation with a bias, which is uncorrelated with the odd rest."""
    assert quantizer.bias is not None
    unbiased, _, bias_correlation = quantizer.bias
    first, first_mean, first_spread = _bias(quantizer, first_sqnr)
    second, second_mean, second_spread = _bias(quantizer, second_sqnr)
    odd = lax.complex(*_of_odd(unbiased, equal_bits, parts, first, second))
    odd *= jnp.sqrt(first_sqnr / first) * jnp.sqrt(second_sqnr / second)
    varying = first_spread * second_spread * bias_correlation(jnp.abs(parts)).sum(0)
    return odd + first_mean * second_mean + varying


def _bias(quantizer: Quantizer, sqnr: Float[Array, "*shape"]) -> Float[Array, "3 *shape"]:
    """The SQNR without it, and its mean and standard deviation in an error of unit power."""
    assert quantizer.points is not None and quantizer.bias is not None
    unbiased, moments, _ = quantizer.bias
    assert unbiased.points is not None
    table = np.c_[unbiased.points().sqnr, moments() * quantizer.points().sqnr[:, None] ** 0.5]
    return jnp.moveaxis(
        interpolated(jnp.asarray(table, sqnr.dtype), _place(quantizer, sqnr)), -1, 0
    )


def _series(
    quantizer: Quantizer,
    equal_bits: bool,
    parts: Float[Array, "2 *pairs"],
    first_sqnr: Float[Array, "*#pairs"],
    second_sqnr: Float[Array, "*#pairs"],
) -> Float[Array, "2 *pairs"]:
    """Mehler's series for an odd quantizer. `parts` are the real and imaginary part of rho."""
    first, second = _errors(quantizer, first_sqnr), _errors(quantizer, second_sqnr)
    square = parts * parts
    power, total = square, jnp.zeros_like(parts)
    likeness = _likeness(quantizer, first, second)
    for index in range(len(_ORDERS)):
        term = first.amplitudes[..., index] * second.amplitudes[..., index]
        if index < len(_SIGNED):
            total, power = total + term[None] * power, power * square
        else:
            total, power = total + (term * next(likeness))[None] * power, power * power
    if equal_bits or quantizer.pair_correlation is None:
        return total * parts
    own = quantizer.pair_correlation(jnp.abs(parts), first.sqnr[None], second.sqnr[None])
    return (1 - own.trust) * total * parts + own.trust * own.value * jnp.sign(parts)


_of_odd = jax.custom_jvp(_series, nondiff_argnums=(0, 1))


@partial(_of_odd.defjvp, symbolic_zeros=True)
def _of_odd_jvp(
    quantizer: Quantizer, equal_bits: bool, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """The derivative, pair by pair. Reverse mode through all terms would be far slower."""
    primals, rise = lax.optimization_barrier(primals), jnp.zeros_like(primals[0])
    for index, tangent in enumerate(tangents):
        if not isinstance(tangent, SymbolicZero):

            def moved(each: Array, index: int = index) -> Array:
                arguments: tuple = *primals[:index], each, *primals[index + 1 :]
                return _series(quantizer, equal_bits, *arguments)

            point = primals[index]
            value, slope = lax.optimization_barrier(
                jax.jvp(moved, (point,), (jnp.ones_like(point),))
            )
            rise += slope * jnp.broadcast_to(tangent, slope.shape)
    return value, rise


class _Errors(NamedTuple):
    """An output's `place` among the quantizer's points, and its error's amplitude at each order."""

    sqnr: Float[Array, "*shape"]
    place: Float[Array, "*shape"]
    amplitudes: Float[Array, "*shape O"]


def _errors(quantizer: Quantizer, sqnr: Float[Array, "*shape"]) -> _Errors:
    place, table = _place(quantizer, sqnr), jnp.asarray(_amplitudes(quantizer), sqnr.dtype)
    return _Errors(sqnr, place, interpolated(table, place))


def _place(quantizer: Quantizer, sqnr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    assert quantizer.points is not None
    known = jnp.asarray(np.log(quantizer.points().sqnr), sqnr.dtype)
    return jnp.interp(jnp.log(sqnr), known, jnp.arange(len(known), dtype=sqnr.dtype))


def _likeness(
    quantizer: Quantizer, first: _Errors, second: _Errors
) -> Iterator[Float[Array, "*batch a b"]]:
    """The factor on each high order in turn."""
    if quantizer.products is None:
        return _likeness_of_even_steps(jnp.abs(jnp.log(first.sqnr) - jnp.log(second.sqnr)) / 2)
    points = (jnp.round(each.place).astype(jnp.int32) for each in (first, second))
    return repeat(jnp.asarray(_likeness_of_points(quantizer), first.place.dtype)[*points])


def _likeness_of_even_steps(log_ratio: Float[Array, "*shape"]) -> Iterator[Float[Array, "*shape"]]:
    """Thresholds a share s of their place apart stay correlated by exp(-n s^2 / 2) at order n."""
    order = int(_SIGNED[-1]) + 1
    kept = {r: jnp.exp(-order / 2 * (log_ratio - math.log(r)) ** 2) for r in _COINCIDING_RATIOS}
    while True:
        yield sum((each / r**0.5 for r, each in kept.items()), jnp.zeros_like(log_ratio))
        kept = {r: each * each for r, each in kept.items()}


@cache
def _likeness_of_points(quantizer: Quantizer) -> Float[np.ndarray, "P P"]:
    """The factors that make the series exact for identical inputs."""
    assert quantizer.points is not None and quantizer.products is not None
    products, sqnr = quantizer.products(), quantizer.points().sqnr
    gains = np.sqrt(products.diagonal() * sqnr / (1 + sqnr))
    exact = (products / np.outer(gains, gains) - 1) * np.outer(sqnr, sqnr) ** 0.5
    low, high = (each @ each.T for each in np.split(_amplitudes(quantizer), [len(_SIGNED)], 1))
    return np.clip((exact - low) / np.maximum(high, _LEAST_SHARE), -1, 1)


@cache
def _amplitudes(quantizer: Quantizer) -> Float[np.ndarray, "P O"]:
    """The error's amplitude at each order and point. Their squares are shares of its power."""
    assert quantizer.points is not None
    _, sqnr, staircases = quantizer.points()
    return np.array(list(map(_amplitudes_of, staircases, sqnr)))


def _amplitudes_of(staircase: Staircase, sqnr: float) -> Float[np.ndarray, " O"]:
    coefficients, error, steepness = _expanded(staircase, _EXPANDED)
    terms, high = coefficients**2 / error, _EXPANDED[-1] <= _ORDERS
    shares = _nearness(_EXPANDED) @ terms
    beyond = np.minimum(steepness / error / np.sqrt(_ORDERS[high]), 1 - terms.sum())
    # The first and the last of these orders take all that lies outside of them.
    shares[high] -= np.diff([1 - terms.sum(), *(beyond[:-1] + beyond[1:]) / 2, 0])
    of_adapting = max(1 - error * sqnr, 0) * shares * (_ORDERS >= _ADAPTING_ORDER)
    shares += _nearness((_ORDERS + 1) / 2) @ of_adapting - of_adapting
    amplitudes = np.sqrt(np.where(shares > _LEAST_SHARE, shares, 0))
    amplitudes[: len(_SIGNED)] *= np.where(coefficients[: len(_SIGNED)] < 0, -1, 1)
    return amplitudes


def _nearness(orders: Float[np.ndarray, " n"]) -> Float[np.ndarray, "O n"]:
    """How each is shared between the two nearest of `_ORDERS`."""
    places = np.interp(np.log(orders - 1), np.log(_ORDERS - 1), np.arange(len(_ORDERS)))
    return np.maximum(1 - np.abs(places[None] - np.arange(len(_ORDERS))[:, None]), 0)


def _expanded(
    staircase: Staircase, orders: np.ndarray
) -> tuple[Float[np.ndarray, " n"], float, float]:
    """The c_n at unit gain, the error's power, and the limit of n^0.5 sum_{m > n} c_m^2."""
    thresholds, levels = staircase
    cells, density = gaussian.cells_from(thresholds), gaussian.density(thresholds)
    levels = levels / (2 * cells.moment @ levels)
    heights, coefficients = np.diff(levels, prepend=0), np.zeros(len(orders))
    if len(thresholds) <= _MOST_EXPANDED_STEPS:
        coefficients = 2 * _hermite(thresholds, orders) @ (density * heights) / np.sqrt(orders)
    # The steps at -t mirror those at t, and one at zero is a single step of twice the height.
    steepness = 2 / np.pi * density @ ((1 + (thresholds == 0)) * heights**2)
    return coefficients, 2 * cells.probability @ levels**2 - 1, steepness


def _hermite(x: Float[np.ndarray, " t"], orders: np.ndarray) -> Float[np.ndarray, "n t"]:
    """The orthonormal polynomial of one order less than each."""
    from numpy.polynomial.hermite_e import hermevander
    from scipy.special import gammaln

    return (hermevander(x, int(orders[-1]) - 1)[:, 2::2] * np.exp(-gammaln(orders) / 2)).T
