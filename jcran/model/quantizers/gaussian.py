"""Exact integrals of N(0, 1) over the cells of a quantizer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jcran.model.quantizers.quantizer import (
    WHOLE_BITS,
    OperatingPoints,
    Quantized,
    Staircase,
    entropy_bits,
)

_FEW_BITS = WHOLE_BITS[:5]
_TAIL_EDGES = np.arange(3.0, 9)  # They split the outermost cells, for the quadrature.


class Cells(NamedTuple):
    """The probability of each cell, and the integral of x over it."""

    probability: Float[np.ndarray, " n"]
    moment: Float[np.ndarray, " n"]

    @property
    def centroids(self) -> Float[np.ndarray, " n"]:
        return self.moment / self.probability


def density(x: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def cells_from(thresholds: Float[np.ndarray, " n"]) -> Cells:
    """The cells that start at these thresholds. The last has no end."""
    from scipy.special import ndtr

    return Cells(*(-np.diff(tail, append=0) for tail in (ndtr(-thresholds), density(thresholds))))


def joint_probability(edges: Float[np.ndarray, " n"], rho: float) -> Float[np.ndarray, "n-1 n-1"]:
    """The chance of each two cells, for two inputs of correlation rho, by quadrature."""
    from scipy.special import ndtr

    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (1 + nodes)
    below = ndtr((edges - rho * x[..., None]) / max(1 - rho**2, 1e-30) ** 0.5)
    return np.einsum("iq,iqj->ij", half * weights * density(x), np.diff(below))


def sqnr_of(correlation: float, output_power: float) -> float:
    """The SQNR from E[x q] and E[q^2]: the power of q's part along x, over that of the rest."""
    return correlation**2 / (output_power - correlation**2)


def sqnr_of_staircase(staircase: Staircase) -> float:
    cells, levels = cells_from(staircase.thresholds), staircase.levels
    return sqnr_of(2 * (cells.moment * levels).sum(), 2 * (cells.probability * levels**2).sum())


def thresholds_of(levels: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Where each positive level of a symmetric quantizer starts to be the nearest."""
    return np.append(0, (levels[1:] + levels[:-1]) / 2)


# The positive levels of a symmetric quantizer, given its bits.
Levels = Callable[[int], Float[np.ndarray, " n"]]


def _staircases(levels_for: Levels) -> list[Staircase]:
    return [Staircase(thresholds_of(each), each) for each in map(levels_for, WHOLE_BITS)]


def points_of(levels_for: Levels) -> OperatingPoints:
    staircases = _staircases(levels_for)
    sqnr = np.array([sqnr_of_staircase(each) for each in staircases])
    return OperatingPoints(np.array(WHOLE_BITS, float), sqnr, staircases)


def products_of(levels_for: Levels) -> Float[np.ndarray, "P P"]:
    tables = _staircases(levels_for)
    edges = np.unique(np.concatenate([thresholds for thresholds, _ in tables]))
    outputs = np.array([levels[np.searchsorted(at, edges, "right") - 1] for at, levels in tables])
    return 2 * cells_from(edges).probability * outputs @ outputs.T


def narrow_products_of(levels_for: Levels, rho: float) -> Float[np.ndarray, "W W"]:
    """E[q q'] for each two of the fewest bits, and inputs of correlation rho."""
    positive = np.concatenate([_TAIL_EDGES, *(thresholds_of(levels_for(b)) for b in _FEW_BITS)])
    edges = np.union1d(-positive, positive)
    middles = (edges[1:] + edges[:-1]) / 2
    outputs = [to_nearest(levels_for, middles, b).samples for b in _FEW_BITS]
    return outputs @ joint_probability(edges, rho) @ np.transpose(outputs)


def to_nearest(levels_for: Levels, samples: Float[np.ndarray, " n"], bits: float) -> Quantized:
    levels = levels_for(round(bits))
    index = np.searchsorted(thresholds_of(levels), np.abs(samples), side="right")
    sign = np.where(samples < 0, -1, 1)
    return Quantized(sign * levels[index - 1], entropy_bits(sign * index))
