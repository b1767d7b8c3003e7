"""The convex model of the problem around a design.

The receiver decides the objective and the compression decides the constraints. Quantization
noise is measured after the current A, so the current Q is the identity, whatever its true scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model import fronthaul, noise, scalar_loads
from jcran.model.forwarding import Forwarded
from jcran.model.receivers.receiver import Reception
from jcran.model.whitened import Whitened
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
    error_load: Float[Array, "L K"] | None = None
    unsent: Bool[Array, "#L N"] | None = None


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
    links: Links | None


def build(
    problem: Whitened,
    forwarded: Forwarded,
    reception: Reception,
    settled: Bool[Array, ""] | bool,
    links: Links | None = None,
) -> Surrogate:
    """`settled` says that the ascent has slowed down. See `leakages`. `links` may be at hand."""
    filters = reception.filters
    if forwarded.gain is not None:
        filters = contract("lpn,lpkd->lnkd", forwarded.gain.conj(), filters)
    if forwarded.whitener is not None:
        links = links or build_links(problem, forwarded, reception)
    own = own_gain(problem, filters)
    leaked, true = leakages(problem, filters, forwarded.signal, reception, settled)
    if problem.error is not None:
        cost = noise.error_in_sum_rate(problem.error, filters, problem.weights)
        leaked, true = (linalg.plus_identity(each, cost) for each in (leaked, true))
    return Surrogate(leaked, true, own, reception.root, reception.inverse_root, links)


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
    assert forwarded.whitener is not None and forwarded.gain is not None
    stations, antennas = problem.channel.shape[:2]
    filters = reception.filters
    weighted = filters * problem.weights[None, None, :, None]
    cost = contract("lpkd,lqkd->lpq", weighted, filters.conj())
    cost = matmul(adjoint(forwarded.whitener), matmul(cost, forwarded.whitener))
    if forwarded.outputs is None:
        root = fronthaul.link_root(problem, forwarded.signal)
        tangent = problem.compression.tangent(
            linalg.invert_lower(root), forwarded.whitener, forwarded.gain, problem.channel, cost
        )
        loads = fronthaul.loads_from_root(forwarded, root)
    else:
        tangent, cost = scalar_loads.tangent(problem, forwarded.outputs, cost)
        loads = fronthaul.loads(problem, forwarded)
    thermal = linalg.squared(tangent.on_thermal).reshape(stations, -1).sum(-1)
    offset = loads + thermal - antennas
    return Links(
        cost,
        tangent.on_signal,
        tangent.own_load,
        tangent.noise_load,
        offset,
        tangent.prices,
        loads,
        None if problem.error is None else noise.error_in_loads(problem.error, tangent.on_thermal),
        fronthaul.unsent_outputs(problem),
    )
