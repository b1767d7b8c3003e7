"""Estimation error as noise: BS l's noise is I + sum_k ||V_k||^2 E_lk, which SIC cannot cancel.

Without an error the noise is white, and nothing here adds to a kernel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.whitened import Whitened, received

_MOST_ROUNDING = 1e-2  # of the noise in its weakest direction


class Noise(NamedTuple):
    """The Cholesky factor T of each BS's noise, and its inverse. Both are None if it is white."""

    root: Complex[Array, "L N N"] | None = None
    whitener: Complex[Array, "L N N"] | None = None

    def whiten(self, signal: Complex[Array, "L N a b"]) -> Complex[Array, "L N a b"]:
        if self.whitener is None:
            return signal
        return linalg.materialize(contract("lpn,lnab->lpab", self.whitener, signal))

    def to_white(self, quantizers: Complex[Array, "L N N"]) -> Complex[Array, "L N N"]:
        """A T, which does to the whitened signal what A does to the signal itself."""
        return quantizers if self.root is None else matmul(quantizers, self.root)

    def from_white(self, quantizers: Complex[Array, "L N N"]) -> Complex[Array, "L N N"]:
        return quantizers if self.whitener is None else matmul(quantizers, self.whitener)

    def resolvable(self) -> Bool[Array, ""]:
        """False where rounding in a strong error of low rank hides the noise beside it."""
        assert self.root is not None and self.whitener is not None
        condition = linalg.squared(self.root).sum(2) * linalg.squared(self.whitener).sum(1)
        return jnp.finfo(condition.dtype).eps * condition.sum(1).max() <= _MOST_ROUNDING


def at_powers(error: Float[Array, "L N N K"], power: Float[Array, " K"]) -> Noise:
    added = linalg.unpack(contract("labk,k->lab", error, power))
    root = linalg.cholesky(linalg.identity_like(added) + added)
    return Noise(root, linalg.invert_lower(root))


def noise_under(problem: Whitened, beamformers: Complex[Array, "K M d"]) -> Noise:
    if problem.error is None:
        return Noise()
    return at_powers(problem.error, linalg.squared(beamformers).sum((1, 2)))


def in_white_noise(
    problem: Whitened, beamformers: Complex[Array, "K M d"]
) -> tuple[Complex[Array, "L N K d"], Noise]:
    """T^-1 H_lk V_k, and the noise that was whitened."""
    noise = noise_under(problem, beamformers)
    return noise.whiten(received(problem, beamformers)), noise


def error_after(
    whitener: Complex[Array, "L N N"], error: Complex[Array, "L N N K"]
) -> Float[Array, "L N N K"]:
    """W E W^H, packed."""
    half = linalg.materialize(contract("lpn,lnmk->lpmk", whitener, error))
    return linalg.materialize(linalg.pack(contract("lpmk,lqm->lpqk", half, whitener.conj())))


def error_power(
    error: Float[Array, "L N N K"], gains: Complex[Array, "R L N N"]
) -> Float[Array, "R K"]:
    """sum_l Tr(G_rl E_lk): what filter r passes of user k's error, with G_rl = Z_rl Z_rl^H."""
    return jnp.maximum(contract("rlab,labk->rk", linalg.pack(gains), error), 0)


def error_in_rates(
    error: Float[Array, "L N N K"], filters: Complex[Array, "L N J d"]
) -> Float[Array, "J K"]:
    """Entry (j, k) is what user j's rate loses for each unit of user k's power, at the margin."""
    return error_power(error, contract("lpjd,lqjd->jlpq", filters, filters.conj()))


def error_in_sum_rate(
    error: Float[Array, "L N N K"], filters: Complex[Array, "L N J d"], weights: Float[Array, " J"]
) -> Float[Array, " K"]:
    """The weighted sum of `error_in_rates` over j, at a cost linear in the users."""
    weighted = filters * weights[None, None, :, None]
    return error_power(error, contract("lpjd,lqjd->lpq", weighted, filters.conj())[None])[0]


def error_in_loads(
    error: Float[Array, "L N N K"], whitener: Complex[Array, "..."]
) -> Float[Array, "L K"]:
    """What each load gains for each unit of a user's power, at the margin.

    `whitener` whitens what the links forward: [L, N, N] for each alone, or L N x L N for all.
    """
    stations, antennas = error.shape[:2]
    if whitener.ndim == 3:
        gains = linalg.pack(linalg.gram(adjoint(whitener)))
        return jnp.maximum(contract("lab,labk->lk", gains, error), 0)
    blocks = whitener.reshape(stations, antennas, stations, antennas).swapaxes(1, 2)
    return error_power(error, linalg.gram(adjoint(blocks)))
