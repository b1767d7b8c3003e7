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
from jcran.model import fronthaul, noise, scalar_loads
from jcran.model.whitened import Whitened
from jcran.solvers import barrier, surrogate
from jcran.solvers.candidates import Scored
from jcran.solvers.lagrangian import Minimiser, Proximal, as_real, best_beamformers, best_quantizers
from jcran.solvers.leakage import leakage_by_pairs, mean_error, own_gain


class RateBounds(NamedTuple):
    """Minus user j's rate is modelled as

        sum_k Tr(V_k^H G_jk V_k) - 2 Re Tr(B_jk^H V_k) + sum_m Tr(S_jm Q_m) + offset_j

    `signal_load` is G, packed, `signal_gain` is B, and `noise_load` is S. Under fixed bits Q
    follows the signal, and so is part of G.
    """

    signal_load: Float[Array, "K M M K"]
    signal_gain: Float[Array, "K 2Md K"]
    noise_load: Complex[Array, "K L N N"] | None
    offset: Float[Array, " K"]


def rate_bounds(problem: Whitened, scored: Scored, damping: Float[Array, ""]) -> RateBounds:
    """Exact at the scored design, in value and gradient.

    A `damping` of 1 gives the true curvature of `surrogate.quadratic`. More multiplies it, up to
    that of WMMSE, with which the model is a bound.
    """
    forwarded, reception = scored.forwarded, scored.reception
    beamformers, filters, noise_load = (
        scored.proposal.candidate.beamformers,
        reception.filters,
        None,
    )
    offset = -reception.rates_nats
    if forwarded.whitener is not None:
        on_noise = contract("lpn,lpkd->lnkd", forwarded.whitener.conj(), filters)
        noise_load = contract("lpkd,lqkd->klpq", on_noise, on_noise.conj())
    if forwarded.gain is not None:
        filters = contract("lpn,lpkd->lnkd", forwarded.gain.conj(), filters)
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
    load = linalg.pack(load)
    if problem.error is not None:
        load = linalg.plus_power(load, noise.error_in_rates(problem.error, filters))
    if noise_load is not None and problem.fixed_bits is not None:
        assert forwarded.outputs is not None
        load += scalar_loads.cost_of_beams(problem, forwarded.outputs, noise_load)
        noise_load = None
    if noise_load is not None:
        offset -= linalg.trace(noise_load).sum(1)
    covariance = linalg.pack(linalg.gram(beamformers)).transpose(1, 2, 0)
    offset -= load.reshape(len(load), -1) @ covariance.ravel()
    offset += 2 * gain.reshape(len(gain), -1) @ as_real(beamformers).ravel()
    return RateBounds(load, gain, noise_load, offset)


def solve(
    problem: Whitened,
    scored: Scored,
    links: surrogate.Links | None,
    rates: RateBounds,
    start: barrier.PathPoint,
    accuracy: tuple[Float[Array, ""], Float[Array, ""], int],
    rho: Float[Array, ""] | None,
) -> barrier.Result:
    """The multipliers are those of the fronthaul's limits, if any, and then the users'.

    The objective is the logarithm of the equivalent rate, times its value now. `accuracy` is the
    last arguments of `barrier.follow_path`.
    """
    weights, (beamformers, quantizers) = problem.weights, scored.proposal.candidate
    assert problem.utility.log_form is not None
    of_users, of_floor = problem.utility.log_form(weights)
    rows, bounds = jnp.eye(len(weights), dtype=weights.dtype), jnp.zeros_like(weights)
    load, gain, offset, pinned = rates.signal_load, rates.signal_gain, rates.offset, weights == 0
    proximal, multipliers = None, start.multipliers
    if links is not None and quantizers is not None:
        of_links, limits = fronthaul.limits(problem)
        rows, bounds = block_diag(of_links, rows), jnp.concatenate([limits, bounds])
        load = jnp.concatenate([barrier.signal_loads(links), load])
        gain = jnp.pad(gain, ((len(quantizers), 0), (0, 0), (0, 0)))
        dead, before = barrier.is_pinned(limits), multipliers[: len(limits)]
        before = jnp.where(
            jnp.isfinite(before) & ~dead, before, barrier.cold_multipliers(links, of_links)
        )
        multipliers = jnp.concatenate([before, multipliers[len(limits) :]])
        pinned = jnp.concatenate([dead, pinned])
        # Quantization noise then costs nothing but through the rates' rows.
        links = links._replace(noise_cost=jnp.zeros_like(links.noise_cost))
        proximal = None if rho is None else Proximal(rho, quantizers)
        offset = jnp.concatenate([links.offset, offset])
    of_users, floors = (jnp.pad(each, (len(rows) - len(each), 0)) for each in (of_users, weights))
    no_curvature = jnp.zeros_like(linalg.gram(beamformers))

    def dual_at(multipliers: Array, weight: Array) -> barrier.Dual:
        per_row = multipliers @ rows
        users = best_beamformers(no_curvature, 0 * beamformers, weight, load, per_row, gain)
        stations = Minimiser(jnp.zeros(0), jnp.zeros_like(weight), offset, jnp.zeros_like(weight))
        if links is not None and rates.noise_load is not None:
            stations = best_quantizers(links, per_row, proximal, (rates.noise_load, rates.offset))
        assert users.loads is not None and users.curvature is not None
        assert stations.loads is not None and stations.curvature is not None
        total = multipliers @ floors
        floor = of_floor * scored.objective / total  # t, eliminated
        terms = jnp.stack(
            [
                users.value,
                stations.value,
                per_row @ offset - multipliers @ bounds,
                of_floor * scored.objective * jnp.log(total),
            ]
        )
        curvature = _of_rows(rows, users.curvature + stations.curvature, len(weights))
        return barrier.Dual(
            users.point,
            None if links is None else stations.point,
            terms.sum(),
            jnp.abs(terms).sum(),
            bounds - rows @ (users.loads + stations.loads) - floor * floors,
            curvature + floor / total * jnp.outer(floors, floors),
        )

    like = beamformers, None if links is None else quantizers
    start = start._replace(multipliers=multipliers)
    return barrier.follow_path(dual_at, like, pinned, start, *accuracy, scored.objective * of_users)


def _of_rows(
    rows: Float[Array, "R J"], matrix: Float[Array, "J J"], users: int
) -> Float[Array, "R R"]:
    """rows @ matrix @ rows.T, where the last `users` rows and columns are those of the identity."""
    for _ in range(2):
        matrix = jnp.vstack([rows[:-users, :-users] @ matrix[:-users], matrix[-users:]]).T
    return matrix
