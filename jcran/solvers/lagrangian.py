"""Minimisers of the convex step's Lagrangian for given link multipliers, and their curvature.

With multipliers lambda_l on the loads and mu_k on the powers,

    V_k = (F_k + sum_l lambda_l G_lk + mu_k I)^-1 B_k
    Q_m = lambda_m (D_m + sum_l lambda_l S_lm)^-1

Each `curvature` is that block's share of minus the dual function's Hessian in the multipliers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, contract, matmul, squared
from jcran.solvers.surrogate import Links


class Proximal(NamedTuple):
    """The term rho * sum_l ||Q_l - current Q_l||^2, whose Q is the true one: (A^H A)^-1."""

    rho: Float[Array, ""]
    quantizers: Complex[Array, "L N N"]


class Minimiser(NamedTuple):
    """A block's minimiser, with its part of the dual value, of the loads and of the Hessian."""

    point: Array
    value: Float[Array, ""]
    loads: Float[Array, " L"]
    curvature: Float[Array, "L L"]


def _power_multipliers(
    values: Float[Array, "M K"], energy: Float[Array, "M K"], barrier: Float[Array, ""]
) -> Float[Array, " K"]:
    """Each user's point on the central path: mu * (1 - ||V(mu)||^2) = barrier.

    The slack is concave in mu, so solving with its tangent nears the root from below.
    """

    def tangent_step(_: Array, mu: Array) -> Array:
        inverses = [1 / (value + mu) for value in values]
        powers = [each * inverse * inverse for each, inverse in zip(energy, inverses, strict=True)]
        slope = 2 * sum(map(jnp.multiply, powers, inverses))
        intercept = 1 - sum(powers) - slope * mu
        spread = jnp.sqrt(intercept**2 + 4 * slope * barrier) + jnp.abs(intercept)
        return jnp.where(intercept > 0, 2 * barrier / spread, spread / (2 * slope))

    start = jnp.maximum((jnp.sqrt(energy) - values).max(0), barrier)
    steps = 5 + len(values).bit_length()
    return lax.fori_loop(0, steps, tangent_step, start, unroll=len(values) <= 2)


def as_real(matrices: Complex[Array, "*rows K M d"]) -> Float[Array, "*rows 2Md K"]:
    """Each user's real parts and then its imaginary parts, with users on the last axis."""
    flat = matrices.reshape(*matrices.shape[:-2], -1).swapaxes(-1, -2)
    return jnp.concatenate([flat.real, flat.imag], -2)


def best_beamformers(
    curvature: Complex[Array, "K M M"],
    target: Complex[Array, "K M d"],
    barrier: Float[Array, ""],
    signal_load: Float[Array, "L M M K"] | None = None,
    multipliers: Float[Array, " L"] | None = None,
    signal_gain: Float[Array, "L 2Md K"] | None = None,
) -> Minimiser:
    """V_k = (F_k + sum_l lambda_l G_lk + mu_k I)^-1 B_k, with mu_k eliminated.

    With `signal_gain`, each load also has a term -2 Re Tr(B_lk^H V_k), in the form of `as_real`.
    """
    if signal_gain is not None and multipliers is not None:
        parts = (multipliers @ signal_gain.reshape(len(multipliers), -1)).reshape(
            2, -1, len(target)
        )
        target += lax.complex(*parts).T.reshape(target.shape)
    if signal_load is not None and multipliers is not None:
        priced = multipliers @ signal_load.reshape(len(multipliers), -1)
        curvature += linalg.unpack(priced.reshape(signal_load.shape[1:]).transpose(2, 0, 1))
    values, basis = linalg.eigh(curvature)
    values, target = jnp.maximum(values, 0), matmul(adjoint(basis), target)
    energy = squared(target).sum(-1)
    mu = _power_multipliers(values.T, energy.T, barrier)
    inverse = 1 / (values + mu[:, None])
    rotated = inverse[..., None] * target
    rotated *= lax.rsqrt(jnp.maximum(squared(rotated).sum((1, 2), keepdims=True), 1))
    beamformers = matmul(basis, rotated)
    value = (barrier * jnp.log(mu) - mu - (energy * inverse).sum(-1)).sum()
    if signal_load is None:
        return Minimiser(beamformers, value, jnp.zeros_like(value), jnp.zeros_like(value))

    stations, antennas, _, users = signal_load.shape
    covariance = linalg.pack(linalg.gram(beamformers)).transpose(1, 2, 0)
    loads = signal_load.reshape(stations, -1) @ covariance.ravel()
    # The curvature is the Gram matrix of (F + ...)^-1/2 G_l V, less its part along the normal of
    # the power constraint: that is the Schur complement over mu. It is linear in G, so it is worked
    # out for a basis of the Hermitian matrices, and only the last, real product has size L.
    units = linalg.unpack(jnp.eye(antennas**2, dtype=mu.dtype).reshape(-1, antennas, antennas))
    half = jnp.sqrt(inverse)[..., None]
    moved = contract("fab,kbd->fkad", units, beamformers)
    terms = signal_load.reshape(stations, -1, users)
    if signal_gain is not None:
        loads -= 2 * signal_gain.reshape(stations, -1) @ as_real(beamformers).ravel()
        entries = jnp.eye(target[0].size, dtype=target.dtype).reshape(-1, 1, *target.shape[1:])
        moved = jnp.concatenate([moved, -jnp.concatenate([entries, 1j * entries]).repeat(users, 1)])
        terms = jnp.concatenate([terms, signal_gain], 1)
    pushed = contract("kca,fkad->fkcd", half * adjoint(basis), moved)
    normal = half * rotated
    length, softness = 2 * squared(normal).sum((1, 2)), barrier / mu / mu
    shrink = 2 / ((length + softness) * (1 + jnp.sqrt(softness / (length + softness))))
    along = contract("fkcd,kcd->fk", pushed, normal.conj()).real * shrink[None]
    pushed = (
        (pushed - along[..., None, None] * normal[None])
        .reshape(len(moved), users, -1)
        .swapaxes(1, 2)
    )
    pushed = linalg.materialize(pushed)
    pushed = jnp.concatenate([pushed.real, pushed.imag], 1)
    slopes = contract("lfk,fck->lck", terms, pushed).reshape(stations, -1)
    return Minimiser(beamformers, value, loads, 2 * slopes @ slopes.T)


def best_quantizers(
    links: Links,
    multipliers: Float[Array, " R"],
    proximal: Proximal | None,
    further_rows: tuple[Complex[Array, "K L N N"], Float[Array, " K"]] | None = None,
) -> Minimiser:
    """Q_m = lambda_m (D_m + sum_l lambda_l S_lm)^-1. The point is an R with R^H R = Q^-1.

    `further_rows` is S and the offset for rows after those of the links, with no term -log |Q|.
    """
    every, multipliers = multipliers, multipliers[: len(links.noise_cost)]
    scale = multipliers[:, None, None]
    if links.noise_load is None:
        cost = links.noise_cost + scale * links.own_load
    else:
        cost = links.noise_cost + (scale[..., None] * links.noise_load).sum(0)
    if further_rows is not None:
        cost += (every[len(cost) :, None, None, None] * further_rows[0]).sum(0)
    eye = linalg.identity_like(cost)
    cost += 16 * jnp.finfo(cost.dtype).eps * eye * cost
    if proximal is None:
        root = linalg.cholesky(cost * (1 / scale))
        point, half, log_det = adjoint(root), linalg.invert_lower(root), -linalg.log_det(root)
        stiffness, value = scale, (multipliers * (cost.shape[-1] - log_det)).sum()
    else:
        point, half, log_det, stiffness, value = _proximal_quantizers(cost, multipliers, proximal)

    # Q = half^H half. The loads and their slopes are read in the basis in which it is I.
    def rebase(load: Complex[Array, "R L N N"]) -> Complex[Array, "R L N N"]:
        return contract("lmab,mqb->lmaq", contract("mpa,lmab->lmpb", half, load), half.conj())

    def slopes_of(rebased: Complex[Array, "R L N N"]) -> Float[Array, "R LNN"]:
        return (linalg.pack(rebased) * lax.rsqrt(stiffness)[None]).reshape(len(rebased), -1)

    if links.noise_load is None:
        rebased = matmul(matmul(half, links.own_load), adjoint(half))
        curvature = jnp.diag((squared(rebased - eye) / stiffness).sum((1, 2)))
        loads = linalg.trace(rebased) - log_det + links.offset
    else:
        rebased = rebase(links.noise_load)
        slopes = slopes_of(
            rebased - jnp.eye(len(cost), dtype=cost.dtype)[:, :, None, None] * eye[None]
        )
        curvature, loads = slopes @ slopes.T, linalg.trace(rebased).sum(1) - log_det + links.offset
    if further_rows is None:
        return Minimiser(point, value, loads, curvature)
    further_rebased = rebase(further_rows[0])
    others = linalg.materialize(slopes_of(further_rebased))
    if links.noise_load is None:  # each link then meets the further rows in its own Q alone
        own = linalg.materialize(slopes_of((rebased - eye)[None]))
        across = linalg.materialize(others * own).reshape(len(others), len(cost), -1).sum(2)
    else:
        across = others @ slopes.T
    loads = jnp.concatenate([loads, linalg.trace(further_rebased).sum(1) + further_rows[1]])
    return Minimiser(
        point, value, loads, jnp.block([[curvature, across.T], [across, others @ others.T]])
    )


def _proximal_quantizers(
    cost: Complex[Array, "L N N"], multipliers: Float[Array, " L"], proximal: Proximal
) -> tuple[Array, Array, Array, Array, Array]:
    """The best Q under a proximal term. Each eigenvalue of the true Q solves a quadratic."""
    rho, current = proximal
    undo = linalg.inverse(current)
    centre, scale = linalg.gram(undo), multipliers[:, None]
    linear, basis = linalg.eigh(matmul(adjoint(current), matmul(cost, current)) - 2 * rho * centre)
    spread = jnp.sqrt(linear**2 + 8 * rho * scale) + jnp.abs(linear)
    noise = jnp.where(linear > 0, 2 * scale / spread, spread / (4 * rho))
    root = jnp.sqrt(noise)[..., None]
    half = root * adjoint(matmul(current, basis))
    log_det = jnp.log(noise).sum(-1) + linalg.log_det(roots.triangular_root(current))
    stiffness = scale[..., None] + 2 * rho * noise[:, :, None] * noise[:, None]
    value = (linear * noise + rho * noise**2).sum() - (multipliers * log_det).sum()
    return matmul(adjoint(basis), undo) / root, half, log_det, stiffness, value
