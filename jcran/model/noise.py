"""The noise at each BS: thermal noise, and with estimated channels also the estimation error.

BS l's noise is then I + sum_k p_k E_lk, where p_k is the power that user k sends. SIC cannot cancel
it. Each E_lk is kept packed (see `linalg.pack`).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.schema import pytree
from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul

_MOST_ROUNDING = 1e-2  # of the noise in its weakest direction


class Whitener(NamedTuple):
    """The Cholesky factor T of each BS's noise, and its inverse. Both are None if it is white."""

    root: Complex[Array, "L N N"] | None = None
    inverse: Complex[Array, "L N N"] | None = None

    def whiten(self, signal: Complex[Array, "L N a b"]) -> Complex[Array, "L N a b"]:
        if self.inverse is None:
            return signal
        return linalg.materialize(contract("lpn,lnab->lpab", self.inverse, signal))

    def to_white(self, quantizers: Complex[Array, "L N N"]) -> Complex[Array, "L N N"]:
        """A T, which does to the whitened signal what A does to the signal itself."""
        return quantizers if self.root is None else matmul(quantizers, self.root)

    def from_white(self, quantizers: Complex[Array, "L N N"]) -> Complex[Array, "L N N"]:
        return quantizers if self.inverse is None else matmul(quantizers, self.inverse)

    def resolvable(self) -> Bool[Array, ""]:
        """False where rounding in a strong error of low rank hides the noise beside it."""
        if self.root is None or self.inverse is None:
            return jnp.array(True)
        condition = linalg.squared(self.root).sum(2) * linalg.squared(self.inverse).sum(1)
        return jnp.finfo(condition.dtype).eps * condition.sum(1).max() <= _MOST_ROUNDING


@pytree
class Noise:
    """White thermal noise. It adds nothing to a kernel, and no user's power costs anything in it.

    A cost is the first-order loss of a rate, or gain of a load, for each unit of a user's power.
    """

    @property
    def follows_power(self) -> Bool[Array, ""] | bool:
        """Whether it depends on the users' powers."""
        return False

    def whitener(self, power: Float[Array, " K"]) -> Whitener:
        return Whitener()

    def error_powers(self) -> Float[Array, "L K"] | None:
        """Tr(E_lk)."""
        return None

    def of_users(self, users: Int[Array, " k"]) -> "Noise":
        return self

    def at_power(self, power: Float[Array, " K"]) -> "Noise":
        """The noise of a problem in which these powers count as 1."""
        return self

    def only_on(self, links: Bool[Array, "L K"]) -> "Noise":
        """The noise with the errors of these pairs of BS and user alone."""
        return self

    def after(self, gain: Complex[Array, "L N N"]) -> "Noise":
        """The noise with each error passed through a gain W, as W E W^H."""
        return self

    def plus_rate_cost(
        self,
        curvature: Complex[Array, "K M M"],
        filters: Complex[Array, "L N K d"],
        weights: Float[Array, " K"],
    ) -> Complex[Array, "K M M"]:
        """Add each user's cost in the weighted sum rate to its diagonal."""
        return curvature

    def plus_costs(
        self, loads: Float[Array, "R M M K"], gains: Complex[Array, "R L N N"]
    ) -> Float[Array, "R M M K"]:
        """Add sum_l Tr(G_rl E_lk) to the diagonal of row r's term in user k."""
        return loads

    def load_costs(self, whitener: Complex[Array, "..."]) -> Float[Array, "L K"] | None:
        """Each user's cost in each load.

        `whitener` whitens what the links forward: [L, N, N] for each alone, or L N x L N for all.
        """
        return None


@pytree
class EstimationError(Noise):
    """Thermal noise, and the errors E_lk at each user's full power."""

    covariances: Float[Array, "L N N K"]

    @property
    def follows_power(self) -> Bool[Array, ""]:
        return self.covariances.any()

    def whitener(self, power: Float[Array, " K"]) -> Whitener:
        added = linalg.unpack(contract("labk,k->lab", self.covariances, power))
        root = linalg.cholesky(linalg.identity_like(added) + added)
        return Whitener(root, linalg.invert_lower(root))

    def error_powers(self) -> Float[Array, "L K"]:
        return jnp.einsum("lnnk->lk", self.covariances)

    def of_users(self, users: Int[Array, " k"]) -> "EstimationError":
        return EstimationError(self.covariances.take(users, -1, mode="clip"))

    def at_power(self, power: Float[Array, " K"]) -> "EstimationError":
        return EstimationError(self.covariances * power[None, None, None])

    def only_on(self, links: Bool[Array, "L K"]) -> "EstimationError":
        return EstimationError(jnp.where(links[:, None, None], self.covariances, 0))

    def after(self, gain: Complex[Array, "L N N"]) -> "EstimationError":
        return EstimationError(passed_through(gain, linalg.unpack(self.covariances, (1, 2))))

    def plus_rate_cost(
        self,
        curvature: Complex[Array, "K M M"],
        filters: Complex[Array, "L N K d"],
        weights: Float[Array, " K"],
    ) -> Complex[Array, "K M M"]:
        weighted = filters * weights[None, None, :, None]
        gains = contract("lpjd,lqjd->lpq", weighted, filters.conj())
        return linalg.plus_identity(curvature, self.costs(gains[None])[0])

    def plus_costs(
        self, loads: Float[Array, "R M M K"], gains: Complex[Array, "R L N N"]
    ) -> Float[Array, "R M M K"]:
        return linalg.plus_power(loads, self.costs(gains))

    def load_costs(self, whitener: Complex[Array, "..."]) -> Float[Array, "L K"]:
        stations, antennas = self.covariances.shape[:2]
        if whitener.ndim == 3:
            gains = linalg.pack(linalg.gram(adjoint(whitener)))
            return jnp.maximum(contract("lab,labk->lk", gains, self.covariances), 0)
        blocks = whitener.reshape(stations, antennas, stations, antennas).swapaxes(1, 2)
        return self.costs(linalg.gram(adjoint(blocks)))

    def costs(self, gains: Complex[Array, "R L N N"]) -> Float[Array, "R K"]:
        """sum_l Tr(G_rl E_lk). With `filter_gains`, user k's cost in user r's rate."""
        return jnp.maximum(contract("rlab,labk->rk", linalg.pack(gains), self.covariances), 0)


def filter_gains(filters: Complex[Array, "L N J d"]) -> Complex[Array, "J L N N"]:
    """Z_jl Z_jl^H, for the part of user j's filter that acts on BS l."""
    return contract("lpjd,lqjd->jlpq", filters, filters.conj())


def passed_through(
    whitener: Complex[Array, "L N N"], error: Complex[Array, "L N N K"]
) -> Float[Array, "L N N K"]:
    """W E W^H, packed."""
    half = linalg.materialize(contract("lpn,lnmk->lpmk", whitener, error))
    return linalg.materialize(linalg.pack(contract("lpmk,lqm->lpqk", half, whitener.conj())))
