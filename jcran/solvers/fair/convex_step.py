"""The convex step of a fair utility: maximise it over the WMMSE bounds on the users' rates.

Minus such a bound has the form of a link's load. So each user is one more row for the barrier
solver, and its multiplier is the weight that it would have in a weighted sum rate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Complex, Float

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.fronthaul import vector
from jcran.model.fronthaul.scalar import FixedBits
from jcran.model.noise import filter_gains
from jcran.model.whitened import Whitened
from jcran.optimisation.barrier import Accuracy, Dual, PathPoint, Result, follow_path, with_floor
from jcran.solvers.candidates import Evaluated
from jcran.solvers.convex_step import cold_multipliers, is_pinned, signal_loads
from jcran.solvers.lagrangian import Minimiser, Proximal, as_real, best_beamformers, best_quantizers
from jcran.solvers.leakage import leakage_by_pairs, mean_error, own_gain
from jcran.solvers.surrogate import Links, at_antennas


class RateBounds(NamedTuple):
    """Minus user j's rate is modelled as

        sum_k Tr(V_k^H G_jk V_k) - 2 Re Tr(B_jk^H V_k) + sum_m Tr(S_jm Q_m) + offset_j

    `signal_load` is G, packed, `signal_gain` is B, and `noise_load` is S. Under fixed bits Q
    follows the signal, and so is part of G.
    """

    signal_load: Float[Array, "K M M K"]
    signal_gain: Float[Array, "K 2Md K"]
    noise_load: Complex[Array, "K L N N"]
    offset: Float[Array, " K"]


def rate_bounds(problem: Whitened, scored: Evaluated, damping: Float[Array, ""]) -> RateBounds:
    """The model of each rate, which is exact at the scored design in value and gradient.

    A `damping` of 1 gives the true curvature of `surrogate.quadratic`. More multiplies it, up to
    that of WMMSE, with which the model is a bound.
    """
    forwarded, reception = scored.forwarded, scored.reception
    beamformers, filters = scored.design.beamformers, at_antennas(forwarded, reception)
    noise_load = filter_gains(
        contract("lpn,lpkd->lnkd", forwarded.whitener.conj(), reception.filters)
    )
    own, inverse = own_gain(problem, filters), reception.inverse_root
    leaked, shares = leakage_by_pairs(problem, filters, forwarded.signal, reception)
    shares = jnp.where(shares > 0, jnp.minimum(damping * shares, 1), 1 - 1 / damping)
    held = jnp.fmin((damping - 1) * mean_error(reception), 1)[:, None, None]
    stiffness = (1 - held) * linalg.gram(inverse) + held * linalg.identity_like(inverse)
    own_load = matmul(matmul(own, stiffness), adjoint(own))

    same = jnp.eye(len(own), dtype=shares.dtype)[:, None, None]
    load = shares[:, None, None] * leaked + same * own_load[..., None]
    gain = contract("jabk,kbd->jkad", load - leaked, beamformers)
    gain = as_real(gain + same.transpose(0, 3, 1, 2) * matmul(own, inverse)[:, None])
    load = problem.noise.plus_costs(linalg.pack(load), filter_gains(filters))
    offset = -reception.rates_nats
    if isinstance(problem.fronthaul, FixedBits):
        load += problem.fronthaul.cost_of_beams(problem, forwarded.outputs, noise_load)
    else:
        offset -= linalg.trace(noise_load).sum(1)
    covariance = linalg.pack(linalg.gram(beamformers)).transpose(1, 2, 0)
    offset -= load.reshape(len(load), -1) @ covariance.ravel()
    offset += 2 * gain.reshape(len(gain), -1) @ as_real(beamformers).ravel()
    return RateBounds(load, gain, noise_load, offset)


def solve(
    problem: Whitened,
    scored: Evaluated,
    links: Links | None,
    rates: RateBounds,
    start: PathPoint,
    wanted: Accuracy,
    rho: Float[Array, ""] | None,
) -> Result:
    """Maximise the logarithm of the equivalent rate, times its value now.

    The multipliers are those of the `links`' limits, if any, and then the users'. The point is V,
    and with `links` the matrices that the quantizers are to be multiplied by.
    """
    weights, (beamformers, quantizers) = problem.weights, scored.design
    assert problem.utility.log_form is not None
    of_users, of_floor = problem.utility.log_form(weights)
    rows, bounds = jnp.eye(len(weights), dtype=weights.dtype), jnp.zeros_like(weights)
    load, gain, offset, pinned = rates.signal_load, rates.signal_gain, rates.offset, weights == 0
    proximal, multipliers = None, start.multipliers
    if links is not None:
        of_links, limits = vector.limits(problem.fronthaul)
        rows, bounds = block_diag(of_links, rows), jnp.concatenate([limits, bounds])
        load = jnp.concatenate([signal_loads(links), load])
        gain = jnp.pad(gain, ((len(quantizers), 0), (0, 0), (0, 0)))
        dead, before = is_pinned(limits), multipliers[: len(limits)]
        before = jnp.where(jnp.isfinite(before) & ~dead, before, cold_multipliers(links, of_links))
        multipliers = jnp.concatenate([before, multipliers[len(limits) :]])
        pinned = jnp.concatenate([dead, pinned])
        # Quantization noise then costs nothing but through the rates' rows.
        links = links._replace(noise_cost=jnp.zeros_like(links.noise_cost))
        proximal = None if rho is None else Proximal(rho, quantizers)
        offset = jnp.concatenate([links.offset, offset])
    of_users, floors = (jnp.pad(each, (len(rows) - len(each), 0)) for each in (of_users, weights))
    no_curvature = jnp.zeros_like(linalg.gram(beamformers))

    def dual_at(multipliers: Array, weight: Array) -> Dual:
        per_row = multipliers @ rows
        users = best_beamformers(no_curvature, 0 * beamformers, weight, load, per_row, gain)
        stations = Minimiser(jnp.zeros(0), jnp.zeros_like(weight), offset, jnp.zeros_like(weight))
        if links is not None:
            stations = best_quantizers(links, per_row, proximal, (rates.noise_load, rates.offset))
        terms = jnp.stack([users.value, stations.value, per_row @ offset - multipliers @ bounds])
        dual = Dual(
            (users.point, None if links is None else stations.point),
            terms.sum(),
            jnp.abs(terms).sum(),
            bounds - rows @ (users.loads + stations.loads),
            _of_rows(rows, users.curvature + stations.curvature, len(weights)),
        )
        return with_floor(dual, multipliers, floors, of_floor * scored.objective)

    like = beamformers, None if links is None else quantizers
    start = start._replace(multipliers=multipliers)
    return follow_path(dual_at, like, pinned, start, wanted, scored.objective * of_users)


def _of_rows(
    rows: Float[Array, "R J"], matrix: Float[Array, "J J"], users: int
) -> Float[Array, "R R"]:
    """rows @ matrix @ rows.T, where the last `users` rows and columns are those of the identity."""
    for _ in range(2):
        matrix = jnp.vstack([rows[:-users, :-users] @ matrix[:-users], matrix[-users:]]).T
    return matrix
