"""What the central processor gets, scaled so that all of its noise together is white."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Complex

from jcran.compute import linalg, roots
from jcran.model.noise import Noise, noise_under
from jcran.model.whitened import Design, Whitened, received


class Forwarded(NamedTuple):
    """`whitener` is (I + A noise A^H)^-1/2, lower triangular, and `gain` is whitener @ A.

    Without quantizers there is no `whitener`, and `gain` is what whitens the noise, if anything.
    """

    signal: Complex[Array, "L N K d"]
    whitener: Complex[Array, "L N N"] | None
    gain: Complex[Array, "L N N"] | None
    noise: Noise


def forward(problem: Whitened, design: Design, tightened: bool = True) -> Forwarded:
    """With `tightened`, the rows of A must be far from parallel, as tightening leaves them."""
    signal = received(problem, design.beamformers)
    noise = noise_under(problem, design.beamformers)
    if design.quantizers is None:
        return Forwarded(noise.whiten(signal), None, noise.whitener, noise)
    passed = noise.to_white(design.quantizers)
    root = roots.covariance_root(passed, problem.square_root or not tightened)
    whitener = linalg.invert_lower(root)
    if tightened:
        gain = linalg.matmul(whitener, design.quantizers)
    else:
        # XLA would compute a product anew for each use, with other rounding. At high SINR the
        # receiver subtracts those uses from one another, and so magnifies their difference.
        gain = linalg.substitute(root, design.quantizers)
    signal = linalg.stored(linalg.contract("lpn,lnkd->lpkd", gain, signal))
    return Forwarded(signal, whitener, gain, noise)
