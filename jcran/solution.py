"""What `solve` and `evaluate` return."""

import dataclasses
import enum

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.checks import Tensor


class Status(enum.IntEnum):
    """How a drop ended. Only a failed one may lack a feasible design."""

    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    FAILED = 2

    @property
    def message(self) -> str:
        return (
            "converged",
            "out of iterations: the design is feasible, but a larger max_iterations may improve it",
            "failed numerically: check for NaN or an SNR above 130 dB, and prefer float64",
        )[self]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """A design and its exact performance, in the caller's units and user and BS order.

    Fields are NumPy arrays, or JAX arrays inside `jit` and `vmap`.

    Attributes:
        beamformers: V.
        quantizers: A, where a BS forwards A y + CN(0, I).
        rates: Bits per complex sample.
        fronthaul: Each link's load, in bits per complex sample.
        prices: The gain in weighted sum rate for one more bit on each link.
        decoding_order: User indices, first decoded first.
        decompression_order: BS indices, first decompressed first.
        status: Values of `Status`.
        history: The weighted sum rate at the start and after each iteration, if asked for.
        gap: For `separate` with SIC, the certified gap of its covariance problem, in bits.
    """

    beamformers: Complex[Tensor, "*batch K M d"]
    quantizers: Complex[Tensor, "*batch L N N"]
    rates: Float[Tensor, "*batch K"]
    fronthaul: Float[Tensor, "*batch L"]
    prices: Float[Tensor, "*batch L"]
    decoding_order: Int[Tensor, "*batch K"]
    decompression_order: Int[Tensor, "*batch L"]
    iterations: Int[Tensor, "*batch"]
    status: Int[Tensor, "*batch"]
    history: Float[Tensor, "*batch T"] | None = None
    gap: Float[Tensor, "*batch"] | None = None

    @property
    def quantization_noise(self) -> Complex[Tensor, "*batch L N N"]:
        """Q = (A^H A)^-1. A dead link, whose A is zero, has an infinite diagonal."""
        xp = self.quantizers.__array_namespace__()
        eye = xp.broadcast_to(xp.eye(self.quantizers.shape[-1], dtype=bool), self.quantizers.shape)
        dead = xp.all(self.quantizers == 0, axis=(-2, -1), keepdims=True)
        inverse = xp.linalg.inv(xp.where(dead, eye, self.quantizers))
        noise = inverse @ inverse.conj().swapaxes(-1, -2)
        return xp.where(dead & eye, xp.inf, noise)

    @property
    def message(self) -> str:
        """The status in words; for a batch, how many drops ended in each way."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if np.ndim(self.status) == 0:
            return Status(codes[0]).message
        return "; ".join(
            f"{n} {Status(code).message}" for code, n in zip(codes, counts, strict=True)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The exact performance of a given design. Its rates are achievable only where `feasible`."""

    rates: Float[Tensor, "*batch K"]
    fronthaul: Float[Tensor, "*batch L"]
    power: Float[Tensor, "*batch K"]
    feasible: Bool[Tensor, "*batch"]
    decoding_order: Int[Tensor, "*batch K"]
    decompression_order: Int[Tensor, "*batch L"]
