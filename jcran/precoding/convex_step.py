"""The downlink's convex step, in the multipliers of the L loads, the L powers and any K rates.

Each rate has its WMMSE bound, and each load the tangent of its first term at Y_l = X_l X_l^H. In
the eigenvectors of Y_l, all of these are weighted sums of the powers of the rows of P^H X - T,
where P = [I, Z]. With a weight c_i on each row, and lambda_l on each log det(G_ll G_ll^H),

    C C^H = P diag(c) P^H          W = (C C^H)^-1 P diag(c) T          G = C^-H diag(lambda)^1/2

minimise the Lagrangian. Under independent compression, G takes its C from the diagonal blocks.

WMMSE overstates the curvature in a stream's own gain by the factor 1 + SINR, and so crawls at high
SNR. A step may soften that one entry of Z^H W - T. Its value and gradient stay, but it is then no
bound. That takes a term of rank one out of each column's C C^H.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, contract, matmul, squared
from jcran.optimisation.barrier import Accuracy, Dual, PathPoint, Result, follow_path, with_floor
from jcran.precoding.model import (
    Design,
    Reception,
    Whitened,
    block_diagonal,
    diagonal_blocks,
    split_root,
)


class ConvexStep(NamedTuple):
    """The model around a design, with each BS's rows turned by `rotation`.

    Attributes:
        row_powers: The eigenvalues of each Y_l.
        softness: The factor on the curvature in each stream's own gain.
    """

    rotation: Complex[Array, "L N N"]
    row_powers: Float[Array, "L N"]
    filters: Complex[Array, "LN Kd"]
    targets: Complex[Array, "K d d"]
    softness: Float[Array, " Kd"]
    rate_offset: Float[Array, " K"]
    capacity_nats: Float[Array, " L"]

    @classmethod
    def at(
        cls, problem: Whitened, design: Design, reception: Reception, damping: Float[Array, ""]
    ) -> "ConvexStep":
        """A `damping` of 1 gives the true curvature, and an infinite one that of WMMSE."""
        rows = linalg.materialize(jnp.concatenate([design.signal, design.own_noise], -1))
        rotation = linalg.materialize(roots.orthogonalising_rotation(rows))
        filters = linalg.materialize(matmul(rotation, reception.filters))
        gain = linalg.diagonal(reception.targets)  # the root of 1 + SINR
        softness = jnp.clip(damping / gain**2, 1e3 * jnp.finfo(gain.dtype).eps, 1)
        further = (1 / softness - 1) / gain
        return cls(
            rotation,
            squared(matmul(rotation, rows)).sum(-1),
            filters.reshape(-1, filters.shape[-1]),
            reception.targets + further[..., None] * linalg.identity_like(reception.targets),
            softness.ravel(),
            reception.offset + (further / gain).sum(1),
            problem.capacity_nats,
        )

    def design(self, precoders: Complex[Array, "L N Kd"], root: Complex[Array, "L N n"]) -> Design:
        """Turn back a W, and all of G or only its diagonal blocks."""
        precoders, root = (matmul(adjoint(self.rotation), each) for each in (precoders, root))
        if root.shape == self.rotation.shape:
            return Design(precoders, roots.triangular_root(root))
        return split_root(precoders, root)


class Minimiser(NamedTuple):
    """The Lagrangian's minimiser, in the turned rows.

    Attributes:
        root: All of G, or under independent compression its diagonal blocks.
        inverse_root: C^-H.
        load_cost, other_cost: The two parts of the diagonal of C C^H.
    """

    precoders: Complex[Array, "L N Kd"]
    root: Complex[Array, "L N n"]
    inverse_root: Complex[Array, "LN LN"]
    load_cost: Float[Array, "L N"]
    other_cost: Float[Array, "L N"]

    def steered(
        self, length: Float[Array, ""]
    ) -> tuple[Complex[Array, "L N Kd"], Complex[Array, "L N n"]]:
        """W and G after each BS adds some of its strong rows to its weaker ones.

        That changes no load, but the tangent charges for it by one over the weak row's power. So a
        convex step cannot steer the beams of a BS that uses few of its dimensions. This is a Newton
        step in each such factor alone, for which the rest of W makes room.
        """
        signal, noise = linalg.gram(self.precoders), linalg.gram(self.root)
        held = self.load_cost * squared(self.inverse_root).sum(1).reshape(self.load_cost.shape)
        freed = self.load_cost * jnp.maximum(1 - held, 100 * jnp.finfo(held.dtype).eps)
        curvature = freed[..., None] * linalg.diagonal(signal)[:, None]
        curvature += self.other_cost[..., None] * linalg.diagonal(noise)[:, None]
        factors = jnp.tril((signal + noise) * (length * self.load_cost[..., None] / curvature), -1)
        added = linalg.materialize(matmul(factors, self.precoders))
        pulled = (self.load_cost[..., None] * added).reshape(len(self.inverse_root), -1)
        kept = matmul(self.inverse_root, matmul(adjoint(self.inverse_root), pulled))
        mix, room = linalg.identity_like(factors) + factors, kept.reshape(added.shape) - added
        return matmul(mix, self.precoders + room), matmul(mix, self.root)


def _minimiser(
    step: ConvexStep, of_links: Float[Array, " 2L"], of_rates: Float[Array, " K"], correlated: bool
) -> tuple[Minimiser, Complex[Array, "LN Kd"], Float[Array, " Kd"]]:
    """Also gives the y and b with which column c has the inverse (C C^H)^-1 + b_c y_c y_c^H."""
    (stations, antennas), (of_loads, of_powers) = step.row_powers.shape, jnp.split(of_links, 2)
    users, streams, _ = step.targets.shape
    amplitudes = jnp.sqrt(of_rates)
    weighted = linalg.materialize(step.filters * amplitudes.repeat(streams)[None])
    cost = linalg.gram(weighted)
    load_cost = of_loads[:, None] / step.row_powers
    rate_cost = linalg.diagonal(cost).reshape(stations, -1)
    power_cost = of_powers[:, None] + 8 * jnp.finfo(cost.dtype).eps * rate_cost
    cost += jnp.diag((load_cost + power_cost).ravel())
    inverse = linalg.materialize(adjoint(linalg.invert_lower(linalg.cholesky(cost))))
    beams = linalg.materialize(matmul(inverse, matmul(adjoint(inverse), weighted)))
    softness = jnp.where(np.eye(streams, dtype=bool)[None], step.softness.reshape(users, 1, -1), 1)
    pull = amplitudes[:, None, None] * softness * step.targets
    precoders = contract("rkd,kde->rke", beams.reshape(-1, users, streams), pull)
    precoders = precoders.reshape(beams.shape)
    own = jnp.minimum((weighted.conj() * beams).real.sum(0), 1)
    boost = (1 - step.softness) / (1 - own + step.softness * own)
    precoders += beams * (boost * (weighted.conj() * precoders).sum(0))[None]
    if correlated:
        root = inverse * jnp.sqrt(of_loads).repeat(antennas)[None]
        root = root.reshape(stations, antennas, -1)
    else:
        blocks = linalg.cholesky(diagonal_blocks(cost.reshape(stations, antennas, -1)))
        root = adjoint(linalg.invert_lower(blocks)) * jnp.sqrt(of_loads)[:, None, None]
    precoders = linalg.materialize(precoders).reshape(stations, antennas, -1)
    return Minimiser(precoders, root, inverse, load_cost, rate_cost + power_cost), beams, boost


def _dual(
    step: ConvexStep, multipliers: Float[Array, " R"], weights: Float[Array, " K"], correlated: bool
) -> Dual:
    """Any multipliers after the first 2L are the rates'. Without them, the `weights` are."""
    (stations, antennas), users = step.row_powers.shape, len(weights)
    size, fair = stations * antennas, len(multipliers) > 2 * stations
    of_links = multipliers[: 2 * stations]
    of_rates = multipliers[2 * stations :] if fair else weights
    found, beams, boost = _minimiser(step, of_links, of_rates, correlated)
    (precoders, root, *_), seen, of_loads = found, adjoint(step.filters), of_links[:stations]
    columns = precoders.reshape(size, -1)
    missed = matmul(seen, columns) - block_diagonal(step.targets).reshape(len(seen), -1)
    softened = jnp.where(np.eye(len(seen), dtype=bool), step.softness[None], 1) * missed
    if correlated:
        own, passed = diagonal_blocks(root), matmul(seen, root.reshape(size, size))
    else:
        by_station = step.filters.reshape(precoders.shape)
        own, passed = root, contract("lns,lnp->slp", by_station.conj(), root)
    passed = passed.reshape(-1, stations, antennas)
    powers = squared(precoders).sum(-1) + squared(root).sum(-1)
    errors = (missed.conj() * softened).real.sum(1) + squared(passed).sum((1, 2))
    bounds = step.rate_offset - errors.reshape(users, -1).sum(1)
    loads = (jnp.log(step.row_powers) + powers / step.row_powers - 1).sum(1) - linalg.log_det(own)
    slack = jnp.concatenate([step.capacity_nats - loads, 1 - powers.sum(1)])
    value = -of_rates @ bounds - of_links @ slack
    magnitude = of_rates @ step.rate_offset + of_loads @ (step.capacity_nats + antennas)
    magnitude += of_links.sum()

    def of_rows(
        array: Complex[Array, "LN n"], for_rates: Array | None = None
    ) -> Complex[Array, "rows n"]:
        """P^H times the array, in the rows whose weights are multipliers."""
        if not fair:
            return array
        return linalg.materialize(
            jnp.concatenate([array, matmul(seen, array) if for_rates is None else for_rates])
        )

    def summed(rows: Float[Array, "rows n"]) -> Float[Array, "R n"]:
        """From the rows' weights to the multipliers."""
        by_station = rows[:size].reshape(stations, antennas, -1)
        parts = [(by_station / step.row_powers[..., None]).sum(1), by_station.sum(1)]
        if fair:
            parts.append(rows[size:].reshape(users, -1, rows.shape[1]).sum(1))
        return jnp.concatenate(parts)

    # A row's weight moves W through the inverse of each column, and G through its own blocks.
    residuals = of_rows(columns, softened)
    by_rows = 2 * (linalg.gram(of_rows(found.inverse_root)).conj() * linalg.gram(residuals)).real
    boosted = of_rows(beams).conj() * residuals * jnp.sqrt(2 * boost)[None]
    boosted = summed(jnp.concatenate([boosted.real, boosted.imag], 1))
    noise = of_rows(
        (root if correlated else block_diagonal(root)).reshape(size, size), passed.reshape(-1, size)
    )
    noise = noise.reshape(-1, stations, antennas) * lax.rsqrt(of_loads)[None, :, None]
    by_rows += _noise_curvature(noise, of_loads, correlated, fair)
    others = len(multipliers) - stations
    across = jnp.pad(summed(squared(noise).sum(2)), ((0, 0), (0, others)))
    curvature = summed(summed(linalg.materialize(by_rows)).T) + boosted @ boosted.T
    # A load's multiplier also weighs its log det(G_ll G_ll^H).
    curvature += jnp.diag(jnp.pad(antennas / of_loads, (0, others))) - across - across.T
    return Dual(found, value, magnitude, jnp.append(slack, bounds) if fair else slack, curvature)


def _noise_curvature(
    rows: Complex[Array, "rows L N"], of_loads: Float[Array, " L"], correlated: bool, fair: bool
) -> Float[Array, "rows rows"]:
    """G's part of the curvature in the rows' weights, given P^H C^-H."""
    if not correlated and not fair:  # Only the rows of one BS then meet.
        blocks = diagonal_blocks(rows.reshape(len(of_loads), rows.shape[2], -1))
        blocks = of_loads[:, None, None] * squared(linalg.gram(blocks))
        return block_diagonal(blocks).reshape(len(rows), -1)
    pairs = linalg.materialize(contract("icp,jcp->cij", rows, rows.conj()))
    # Under multivariate compression, column block c of G moves along the blocks 1 to c of C^-H.
    others = 2 * pairs.cumsum(0) - pairs if correlated else pairs
    return (of_loads[:, None, None] * (pairs.conj() * others).real).sum(0)


def solve(
    problem: Whitened,
    step: ConvexStep,
    objective: Float[Array, ""],
    start: PathPoint,
    wanted: Accuracy,
    correlated: bool,
) -> Result:
    """Maximise the weighted sum, or the logarithm of a fair utility times its value now."""
    weights, links = problem.weights, 2 * len(step.capacity_nats)
    like = jax.eval_shape(
        lambda: _minimiser(step, start.multipliers[:links], weights, correlated)[0]
    )
    if problem.utility.log_form is None:
        pinned = jnp.zeros(links, bool)
        return follow_path(
            lambda each, _: _dual(step, each, weights, correlated), like, pinned, start, wanted
        )
    of_users, of_floor = problem.utility.log_form(weights)
    floors, pinned = jnp.pad(weights, (links, 0)), jnp.pad(weights == 0, (links, 0))

    def dual_at(multipliers: Float[Array, " R"], _: Array) -> Dual:
        dual = _dual(step, multipliers, weights, correlated)
        return with_floor(dual, multipliers, floors, of_floor * objective)

    return follow_path(
        dual_at, like, pinned, start, wanted, objective * jnp.pad(of_users, (links, 0))
    )


def link_prices(
    design: Design, reception: Reception, of_rates: Float[Array, " K"]
) -> Float[Array, " L"]:
    """The loads' multipliers at which no scaling of a BS's rows or own noise would gain."""
    columns = design.precoders.shape[2]
    rows = jnp.concatenate([design.precoders, design.noise_root], -1)
    filters = reception.filters.reshape(-1, columns)
    missed = matmul(adjoint(filters), rows.reshape(len(filters), -1))
    targets = block_diagonal(reception.targets).reshape(columns, columns)
    missed -= jnp.pad(targets, ((0, 0), (0, len(filters))))
    push = matmul(filters * of_rates.repeat(columns // len(of_rates))[None], missed)
    costs = (rows.conj() * push.reshape(rows.shape)).real
    of_powers = jnp.maximum(-costs.sum((1, 2)) / design.power, 0)
    own = diagonal_blocks(costs[..., columns:]).sum((1, 2))
    outputs = squared(linalg.solve_lower(roots.triangular_root(rows), design.signal)).sum((1, 2))
    return (own + of_powers * squared(design.own_noise).sum((1, 2))) / outputs
