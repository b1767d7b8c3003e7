"""Evenly spaced levels, with none at zero, at the spacing of least distortion."""

from functools import cache, partial

import numpy as np
from jaxtyping import Float

from jcran.model.quantizers import few_bits, gaussian
from jcran.model.quantizers.quantizer import Quantizer


@cache
def levels(bits: int) -> Float[np.ndarray, " n"]:
    from scipy.optimize import brentq

    places = np.arange(2 ** (bits - 1)) + 0.5

    def fall_in_distortion(step: float) -> float:
        cells = gaussian.cells_from(gaussian.thresholds_of(step * places))
        return (places * (cells.moment - cells.probability * step * places)).sum()

    return places * brentq(fall_in_distortion, 1 / len(places), 8 / len(places))


_points = cache(partial(gaussian.points_of, levels))
QUANTIZER = Quantizer(
    name="uniform",
    summary="Integer bits a sample, with evenly spaced levels.",
    points=_points,
    products=partial(gaussian.products_of, levels),
    pair_correlation=few_bits.tabulated(_points, partial(gaussian.narrow_products_of, levels)),
    quantize=partial(gaussian.to_nearest, levels),
    integer_bits=True,
)
