"""What a receiver provides, for a signal X in unit white noise.

With J_k the covariance of what disturbs user k, W_k = I + X_k^H J_k^-1 X_k, the rate is
log |W_k| and the MMSE filter is U_k = J_k^-1 X_k W_k^-1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.choices import Choice
from jcran.compute import linalg
from jcran.model.clusters import ClusterView


class Reception(NamedTuple):
    """The rates and filters. `root` is a C_k with C_k C_k^H = W_k, and Z_k = U_k C_k.

    With clusters, `noise_root` is the Cholesky factor of J_k on user k's own. Or else entry
    (j, k) of `errors` is the MSE with which user j's receiver could estimate user k.
    """

    rates_nats: Float[Array, " K"]
    filters: Complex[Array, "L N K d"]
    root: Complex[Array, "K d d"]
    inverse_root: Complex[Array, "K d d"]
    noise_root: Complex[Array, "K cN cN"] | None = None
    errors: Float[Array, "K K"] | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Receiver(Choice):
    """Users are in decoding order.

    Attributes:
        receive: Decodes from all BSs. Its flags are `Whitened.square_root`, and whether the rates
            are to be reported, and so must keep five digits at 90 dB in float64.
        removes: Whether user j (second) is no interference to user k (first) of the same cluster.
        removed_covariance: For each user, the sum of the given matrices over those users.
        leakage: For each user k, the sum of w_j H_k^H Z_j Z_j^H H_k over the users j that it
            disturbs, at a cost linear in K. It is given H, the Z_j times the roots of their
            weights, each user's own term of that sum, and `Whitened.square_root`.
        concave: Without quantization, the weighted sum rate is concave in the users' covariances.
        cancels: It removes other users, who must have been decoded from the same BSs. So it needs
            disjoint clusters.
    """

    receive: Callable[[Complex[Array, "L N K d"], bool, bool], Reception]
    removes: Callable[[Int[Array, "k 1"], Int[Array, "1 j"]], Bool[Array, "k j"]]
    removed_covariance: Callable[[ClusterView, Complex[Array, "K n n"]], Complex[Array, "K n n"]]
    leakage: Callable[
        [
            Complex[Array, "LN M K"],
            Complex[Array, "LN K d"],
            Complex[Array, "K M M"],
            ClusterView | None,
            bool,
        ],
        Complex[Array, "K M M"],
    ]
    concave: bool
    cancels: bool


def from_root(filters: Complex[Array, "L N K d"], root: Complex[Array, "K d d"]) -> Reception:
    return Reception(linalg.log_det(root), filters, root, linalg.invert_lower(root))


def from_errors(filters: Complex[Array, "L N K d"], error: Complex[Array, "K d d"]) -> Reception:
    """The reception, from the MMSE filters U_k and their errors W_k^-1."""
    error_root = linalg.cholesky(error)
    root = linalg.adjoint(linalg.invert_lower(error_root))
    scaled = linalg.contract("lnka,kab->lnkb", filters, root)
    return Reception(-linalg.log_det(error_root), scaled, root, linalg.adjoint(error_root))
