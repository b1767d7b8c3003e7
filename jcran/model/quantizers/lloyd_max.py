"""The scalar quantizer of least distortion for a number of levels (Lloyd, 1982; Max, 1960)."""

from functools import cache, partial

import numpy as np
from jaxtyping import Float

from jcran.model.quantizers import few_bits, gaussian
from jcran.model.quantizers.quantizer import Quantizer

_NEWTON_STEPS = 10


@cache
def levels(bits: int) -> Float[np.ndarray, " n"]:
    """Newton's method puts each threshold midway between the centroids beside it.

    It starts from the spacing that is best for many levels.
    """
    from scipy.linalg import solve_banded
    from scipy.special import ndtri

    count = 2 ** (bits - 1)
    thresholds = np.sqrt(3) * ndtri(0.5 + np.arange(count) / (2 * count))
    for _ in range(_NEWTON_STEPS * (count > 1)):
        cells, inner = gaussian.cells_from(thresholds), thresholds[1:]
        below, above = inner - cells.centroids[:-1], cells.centroids[1:] - inner
        # How the centroid below a threshold, and the one above it, follow that threshold.
        of_below = gaussian.density(inner) * below / cells.probability[:-1]
        of_above = gaussian.density(inner) * above / cells.probability[1:]
        jacobian = np.stack([-of_below, 2 - of_below - of_above, -of_above])
        thresholds[1:] -= solve_banded((1, 1), jacobian, below - above)
    return gaussian.cells_from(thresholds).centroids


_points = cache(partial(gaussian.points_of, levels))
QUANTIZER = Quantizer(
    name="lloyd_max",
    summary="Integer bits a sample, with the levels of least distortion.",
    points=_points,
    products=partial(gaussian.products_of, levels),
    pair_correlation=few_bits.tabulated(_points, partial(gaussian.narrow_products_of, levels)),
    quantize=partial(gaussian.to_nearest, levels),
    integer_bits=True,
)
