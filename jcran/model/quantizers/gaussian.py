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


class Cells(NamedTuple):
    """The probability of each cell, and the integral of x over it."""

    probability: Float[np.ndarray, " n"]
    moment: Float[np.ndarray, " n"]

    @property
    def centroids(self) -> Float[np.ndarray, " n"]:
        return self.moment / self.probability


def density(x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def cells_from(thresholds: Float[np.ndarray, " n"]) -> Cells:
    """Each cell starts at a threshold, and the last has no end."""
    from scipy.special import ndtr

    return Cells(*(-np.diff(tail, append=0) for tail in (ndtr(-thresholds), density(thresholds))))


def sqnr_of(correlation: float, output_power: float) -> float:
    """From E[x q] and E[q^2]: the power of q's part along x, over that of the rest."""
    return correlation**2 / (output_power - correlation**2)


def sqnr_of_staircase(staircase: Staircase) -> float:
    cells, levels = cells_from(staircase.thresholds), staircase.levels
    return sqnr_of(2 * (cells.moment * levels).sum(), 2 * (cells.probability * levels**2).sum())


def thresholds_of(levels: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Where each positive level of a symmetric quantizer starts to be the nearest."""
    return np.append(0, (levels[1:] + levels[:-1]) / 2)


# The positive levels of a symmetric quantizer, given its bits.
Levels = Callable[[int], Float[np.ndarray, " n"]]


def points_of(levels_for: Levels) -> OperatingPoints:
    staircases = [Staircase(thresholds_of(each), each) for each in map(levels_for, WHOLE_BITS)]
    sqnr = np.array([sqnr_of_staircase(each) for each in staircases])
    return OperatingPoints(np.array(WHOLE_BITS, float), sqnr, staircases)


def products_of(levels_for: Levels) -> Float[np.ndarray, "P P"]:
    tables = [(thresholds_of(each), each) for each in map(levels_for, WHOLE_BITS)]
    edges = np.unique(np.concatenate([thresholds for thresholds, _ in tables]))
    outputs = np.array([levels[np.searchsorted(at, edges, "right") - 1] for at, levels in tables])
    return 2 * cells_from(edges).probability * outputs @ outputs.T


def to_nearest(levels_for: Levels, samples: Float[np.ndarray, " n"], bits: float) -> Quantized:
    levels = levels_for(round(bits))
    index = np.searchsorted(thresholds_of(levels), np.abs(samples), side="right")
    sign = np.where(samples < 0, -1, 1)
    return Quantized(sign * levels[index - 1], entropy_bits(sign * index))
