"""Wraparound: copies of the network tile the plane, and a link goes to the nearest copy."""

import cmath
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

SIXTY_DEGREES = cmath.exp(1j * math.pi / 3)

Periods = tuple[complex, complex]  # the shifts to two neighbouring copies, 60 or 90 degrees apart
OF_SQUARE = 1 + 0j, 1j


def shortest(offset: Complex[Array, "*shape"], periods: Periods | None) -> Complex[Array, "*shape"]:
    """The nearest copy is at a corner of the tiling's parallelogram that the offset falls in."""
    if periods is None:
        return offset
    first, second = periods
    area = (first.conjugate() * second).imag
    steps = (offset.conj() * second).imag / area, (first.conjugate() * offset).imag / area
    inside = offset - jnp.floor(steps[0]) * first - jnp.floor(steps[1]) * second
    best = inside
    for corner in (first, second, first + second):
        best = jnp.where(jnp.abs(inside - corner) < jnp.abs(best), inside - corner, best)
    return best


def of_hexagonal(sites: Complex[np.ndarray, " S"]) -> Periods | None:
    """The wraparound of sites on the unit hexagonal grid. None if copies do not tile it."""
    for i, j in itertools.product(range(math.isqrt(len(sites)) + 1), repeat=2):
        if i * i + i * j + j * j == len(sites):
            shift = i + j * SIXTY_DEGREES
            # Each site's place in the parallelogram, in S-ths of its sides.
            scaled = sites / shift * len(sites)
            along = scaled.imag / SIXTY_DEGREES.imag
            places = np.rint([scaled.real - along / 2, along]) % len(sites)
            if np.unique(places, axis=1).shape[1] == len(sites):
                return shift, shift * SIXTY_DEGREES
    return None
