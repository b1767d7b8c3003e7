"""What the central processor gets, scaled so that thermal plus quantization noise is white."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Complex

from jcran.compute import linalg, roots
from jcran.model.whitened import Design, Whitened, received


class Forwarded(NamedTuple):
    """`whitener` is (I + A A^H)^-1/2, lower triangular, and `gain` is whitener @ A."""

    signal: Complex[Array, "L N K d"]
    whitener: Complex[Array, "L N N"] | None
    gain: Complex[Array, "L N N"] | None


def forward(problem: Whitened, design: Design, tightened: bool = True) -> Forwarded:
    """With `tightened`, the rows of A must be far from parallel, as tightening leaves them."""
    signal = received(problem, design.beamformers)
    if design.quantizers is None:
        return Forwarded(signal, None, None)
    root = roots.covariance_root(design.quantizers, problem.square_root or not tightened)
    whitener = linalg.invert_lower(root)
    if tightened:
        gain = linalg.matmul(whitener, design.quantizers)
    else:
        # XLA would compute a product anew for each use, with other rounding. At high SINR the
        # receiver subtracts those uses from one another, and so magnifies their difference.
        gain = linalg.substitute(root, design.quantizers)
    signal = linalg.stored(linalg.contract("lpn,lnkd->lpkd", gain, signal))
    return Forwarded(signal, whitener, gain)
