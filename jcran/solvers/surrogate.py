"""The convex model of the weighted sum rate and of the loads around a design.

With U_k the MMSE filter and W_k = E_k^-1 the inverse error covariance at the current design,

    R_k >= log det W_k + d - Tr(W_k E_k(U_k, V, Q))

whose right side is concave in (V, Q). A tangent likewise bounds each link's load from above. Both
bounds are tight at that design, so the optimum of the convex problem is feasible and no worse.

Quantization noise is measured after the current A, so the current Q is I, whatever its true scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.receivers.receiver import Reception
from jcran.model.whitened import Forwarded, Whitened
from jcran.solvers.leakage import leakages, own_gain


class Links(NamedTuple):
    """The objective's term sum_m Tr(D_m Q_m), and an upper bound on each link's load:

        sum_k Tr(V_k^H G_lk V_k) + sum_m Tr(S_lm Q_m) - log |Q_l| + offset_l

    `noise_cost` is D, and `signal_root` is a T with T_lk^H T_lk + error_load_lk I = G_lk.
    `own_load` is S_ll, and `noise_load` is all of S, or None where S_ll is all there is. `prices`
    solves stationarity along the scale of each Q_l. `unsent` marks the outputs that may not grow.
    """

    noise_cost: Complex[Array, "L N N"]
    signal_root: Complex[Array, "L N M K"]
    own_load: Complex[Array, "L N N"]
    noise_load: Complex[Array, "L L N N"] | None
    offset: Float[Array, " L"]
    prices: Float[Array, " L"]
    loads_nats: Float[Array, " L"]
    error_load: Float[Array, "L K"] | None
    unsent: Bool[Array, "#L N"] | None


class Surrogate(NamedTuple):
    """`leakage` is the part of F_k owed to other users and to estimation error.

    `true_leakage` is what remains of it if the receivers follow the beam, and `own` is H_k^H Z_k.
    See `quadratic`.
    """

    leakage: Complex[Array, "K M M"]
    true_leakage: Complex[Array, "K M M"]
    own: Complex[Array, "K M d"]
    root: Complex[Array, "K d d"]
    inverse_root: Complex[Array, "K d d"]


def at_antennas(forwarded: Forwarded, reception: Reception) -> Complex[Array, "L N K d"]:
    """The filters Z_k, as they act on what the BSs hear."""
    return contract("lpn,lpkd->lnkd", forwarded.gain.conj(), reception.filters)


def build(
    problem: Whitened, forwarded: Forwarded, reception: Reception, settled: Bool[Array, ""] | bool
) -> Surrogate:
    """The model in the beamformers. `settled` says that the ascent has slowed: see `leakages`."""
    filters = at_antennas(forwarded, reception)
    leaked, true = (
        problem.noise.plus_rate_cost(each, filters, problem.weights)
        for each in leakages(problem, filters, forwarded.signal, reception, settled)
    )
    own = own_gain(problem, filters)
    return Surrogate(leaked, true, own, reception.root, reception.inverse_root)


def quadratic(
    surrogate: Surrogate,
    weights: Float[Array, " K"],
    beamformers: Complex[Array, "K M d"],
    true_curvature: Array | bool = False,
) -> tuple[Complex[Array, "K M M"], Complex[Array, "K M d"]]:
    """F_k and B_k of the objective sum_k Tr(V_k^H F_k V_k) - 2 Re Tr(B_k^H V_k).

    WMMSE holds the receivers fixed, and so overstates the curvature in V_k by the factor
    W_k = 1 + SINR, which is why it crawls at high SNR. `true_curvature` divides that out: the
    gradient at `beamformers` stays, but the model is no longer a bound.
    """
    own, inverse = surrogate.own, surrogate.inverse_root
    stiffness = jnp.where(true_curvature, linalg.gram(inverse), linalg.identity_like(inverse))
    weighted = weights[:, None, None] * own
    curvature = surrogate.leakage + matmul(matmul(weighted, stiffness), adjoint(own))
    target = matmul(weighted, inverse + matmul(stiffness, adjoint(surrogate.root) - inverse))
    excess = jnp.where(true_curvature, surrogate.leakage - surrogate.true_leakage, 0)
    return curvature - excess, target - matmul(excess, beamformers)


def build_links(problem: Whitened, forwarded: Forwarded, reception: Reception) -> Links:
    """Bound each load by the tangent of its (conditional) log-determinant."""
    (stations, antennas), filters = problem.channel.shape[:2], reception.filters
    weighted = filters * problem.weights[None, None, :, None]
    cost = contract("lpkd,lqkd->lpq", weighted, filters.conj())
    cost = matmul(adjoint(forwarded.whitener), matmul(cost, forwarded.whitener))
    loads, tangent, cost = problem.fronthaul.tangent(problem, forwarded, cost)
    thermal = linalg.squared(tangent.on_thermal).reshape(stations, -1).sum(-1)
    return Links(
        noise_cost=cost,
        signal_root=tangent.on_signal,
        own_load=tangent.own_load,
        noise_load=tangent.noise_load,
        offset=loads + thermal - antennas,
        prices=tangent.prices,
        loads_nats=loads,
        error_load=problem.noise.load_costs(tangent.on_thermal),
        unsent=problem.fronthaul.unsent(antennas),
    )
