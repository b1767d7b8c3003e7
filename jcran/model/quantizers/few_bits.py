"""The correlation of the errors of two quantizers of few bits, integrated cell by cell."""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jcran.compute.indexing import interpolated
from jcran.model.quantizers.quantizer import OperatingPoints, PairCorrelation, PairCorrelator

# The table's inputs have the correlation cos(angle). Its angles crowd where that is nearly 1.
_INTERVALS = 64
RHOS = np.cos(np.pi / 2 * np.linspace(0, 1, _INTERVALS + 1) ** 2)


def place_of(rho: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
    """Where a correlation from 0 to 1 lies among `RHOS`."""
    angle = jnp.arccos(jnp.minimum(rho, 1 - jnp.finfo(rho.dtype).eps))
    return _INTERVALS * jnp.sqrt(2 / np.pi * angle)


def tabulated(
    points: Callable[[], OperatingPoints], products: Callable[[float], Float[np.ndarray, "W W"]]
) -> PairCorrelator:
    """Tabulate the errors' correlation, given E[q q'] as a function of the inputs' correlation."""

    @cache
    def table() -> Float[np.ndarray, "W W R"]:
        outputs = np.stack([*map(products, RHOS)], -1)
        sqnr = points().sqnr[: len(outputs)]
        scale = np.sqrt((1 + sqnr) / outputs[..., 0].diagonal())
        linear = np.multiply.outer(np.outer(sqnr, sqnr) ** 0.5, RHOS)
        return outputs * np.outer(scale, scale)[..., None] - linear

    def pair_correlation(rho: Array, first_sqnr: Array, second_sqnr: Array) -> PairCorrelation:
        count, known = len(table()), points().sqnr
        between = jnp.asarray(np.sqrt(known[1 : count + 1] * known[:count]), rho.dtype)
        row, column = (
            jnp.searchsorted(between, sqnr, method="compare_all")
            for sqnr in (first_sqnr, second_sqnr)
        )
        place = (row * count + column) * len(RHOS) + place_of(rho)
        value = interpolated(jnp.asarray(table().ravel(), rho.dtype), place)
        return PairCorrelation(value, (jnp.maximum(row, column) < count).astype(rho.dtype))

    return pair_correlation
