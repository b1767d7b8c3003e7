"""Scalar quantizers, each of which acts on one output: a row a of A, whose SQNR is a Cov(y) a^H.

An output of SQNR s costs r(s), so a link's load is a sum over its outputs. If their bits are fixed,
no load changes. A gain control then holds each s, and the quantization noise follows the signal.
An ascent takes the errors of different BSs as uncorrelated.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jcran.base.schema import pytree
from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.compressions import LoadTangent, antenna_counts, least_load
from jcran.model.fronthaul import allocation
from jcran.model.fronthaul.errors import forward_with_errors, output_root
from jcran.model.fronthaul.vector import VectorQuantizers, feasible_loads, through, trace_sqnr
from jcran.model.quantizers import correlation
from jcran.model.whitened import Design, Forwarded, Whitened


class Outputs(NamedTuple):
    """What scalar quantizers are given: the rows that they act on, and the SQNR of each.

    Without a transform a BS's outputs are correlated, and `error_root` is a C with C C^H the
    covariance of its own errors. The equivalent Gaussian quantizer is then C^-1 @ rows.
    """

    rows: Complex[Array, "L N N"]
    sqnr: Float[Array, "L N"]
    error_root: Complex[Array, "L N N"] | None = None


def output_sqnrs(problem: Whitened, design: Design) -> Float[Array, "L N"]:
    heard, noise = problem.heard(design.beamformers), problem.noise_under(design.beamformers)
    return linalg.squared(output_root(design.quantizers, heard, noise)).sum(2)


@pytree
class ScalarQuantizers(VectorQuantizers):
    """The bits of each output are part of the design. Integer bits are relaxed to real numbers."""

    is_scalar: ClassVar[bool] = True

    def forward(self, problem: Whitened, design: Design, decorrelated: bool = True) -> Forwarded:
        heard, noise = problem.heard(design.beamformers), problem.noise_under(design.beamformers)
        outputs = self._outputs_of(design.quantizers, output_root(design.quantizers, heard, noise))
        equivalent = design.quantizers
        if outputs.error_root is not None:
            equivalent = linalg.solve_lower(outputs.error_root, equivalent)
        forwarded = through(equivalent, heard, noise, problem.square_root, decorrelated)
        return forwarded._replace(outputs=outputs)

    def forward_exactly(self, problem: Whitened, design: Design) -> Forwarded:
        return forward_with_errors(problem, design)

    def loads(self, problem: Whitened, forwarded: Forwarded) -> Float[Array, " L"]:
        return self.quantization.relaxed_load_nats(forwarded.outputs.sqnr).sum(-1)

    def bits(self, forwarded: Forwarded) -> Float[Array, "L N"]:
        return self.quantization.bits(forwarded.outputs.sqnr)

    def tangent(
        self, problem: Whitened, forwarded: Forwarded, noise_cost: Complex[Array, "L N N"]
    ) -> tuple[Float[Array, " L"], LoadTangent, Complex[Array, "L N N"]]:
        sqnr, eps = forwarded.outputs.sqnr, jnp.finfo(noise_cost.dtype).eps
        slopes = jax.jvp(self.quantization.relaxed_load_nats, (sqnr,), (jnp.ones_like(sqnr),))[1]
        rises = slopes * sqnr
        prices = linalg.trace(noise_cost) / jnp.maximum(rises.sum(-1), least_load(sqnr) / 2)
        on_thermal, noise_cost = self._signal_terms(forwarded.outputs, slopes, prices, noise_cost)
        on_signal = contract("lpn,lnmk->lpmk", on_thermal, problem.channel)
        # A step needs it positive. Only integer bits are that steep, whose curve is just a guide.
        own_load = linalg.identity_like(noise_cost) * jnp.maximum(1 - rises, eps)[..., None]
        tangent = LoadTangent(on_thermal, on_signal, own_load, None, prices)
        return self.loads(problem, forwarded), tangent, noise_cost

    def in_integer_bits(self, problem: Whitened, design: Design) -> Whitened | None:
        """Take the integer bits that add the least noise."""
        if not self.quantization.quantizer.integer_bits:
            return None
        worth = -jnp.sort(-problem.each(output_sqnrs, design))
        if (unsent := self.unsent(worth.shape[-1])) is not None:
            worth = jnp.where(jnp.broadcast_to(unsent, worth.shape), 0, worth)
        links, total = self.capacities.links, self.capacities.total
        if total is not None:
            links = allocation.of_budget(feasible_loads(problem, design, False), links, total)
        sqnr = allocation.in_integer_bits(self.quantization, worth, links)
        capacities = self.capacities._replace(links=links, total=None)
        fixed = FixedBits(capacities, self.compression, self.quantization, sqnr=sqnr)
        return problem.replace(fronthaul=fixed)

    def _outputs_of(self, rows: Complex[Array, "L N N"], root: Complex[Array, "L N n"]) -> Outputs:
        return Outputs(rows, linalg.squared(root).sum(2))

    def _signal_terms(
        self,
        outputs: Outputs,
        slopes: Float[Array, "L N"],
        prices: Float[Array, " L"],
        noise_cost: Complex[Array, "L N N"],
    ) -> tuple[Complex[Array, "L N N"], Complex[Array, "L N N"]]:
        """`LoadTangent.on_thermal` given the slopes r'(s), and the noise cost for a step."""
        return jnp.sqrt(slopes)[..., None] * outputs.rows, noise_cost


@pytree
class FixedBits(ScalarQuantizers):
    """Each output keeps its `sqnr`. They are listed highest first, with zero for one not sent."""

    sqnr: Float[Array, "L N"] = dataclasses.field(kw_only=True)

    limits_loads: ClassVar[bool] = False

    def unsent(self, antennas: int) -> Bool[Array, "L N"]:
        return self.sqnr == 0

    def scale_to_capacity(
        self,
        problem: Whitened,
        design: Design,
        targets_nats: Float[Array, " L"],
        at_once: bool = False,
        traces: bool = True,
    ) -> tuple[Design, Complex[Array, "L N N"]]:
        """Make rows of equal power differ slightly, so that rounding does not pick the rotation."""
        step, places = linalg.by_precision(self.sqnr, 1e-5, 1e-2), jnp.arange(self.sqnr.shape[1])
        apart = design.quantizers * jnp.exp(-step * places.astype(self.sqnr.dtype))[None, :, None]
        design = design._replace(quantizers=apart)
        return super().scale_to_capacity(problem, design, targets_nats, at_once, traces)

    def in_integer_bits(self, problem: Whitened, design: Design) -> None:
        return None

    def cost_of_beams(
        self, problem: Whitened, outputs: Outputs, noise_costs: Complex[Array, "R L N N"]
    ) -> Float[Array, "R M M K"]:
        """The packed G_rk with which noise cost r changes as sum_k Tr(V_k^H G_rk V_k)."""
        costs, rows = self._cost_of_signal(outputs, noise_costs), outputs.rows
        passed = linalg.materialize(contract("lpn,lnmk->lpmk", rows, problem.channel))
        pairs = passed.conj()[:, :, None, :, None] * passed[:, None, :, None]
        loads = matmul(costs.reshape(len(costs), -1), pairs.reshape(costs[0].size, -1))
        loads = linalg.pack(loads).reshape(len(costs), *pairs.shape[3:])
        gains = contract("lpa,rlpb->rlab", rows.conj(), contract("rlpq,lqb->rlpb", costs, rows))
        return problem.noise.plus_costs(loads, gains)

    def _sqnr(
        self,
        power: Float[Array, "*links N"],
        target_nats: Float[Array, "*links"],
        unsent: Bool[Array, "*links N"] | None,
        traces: bool,
    ) -> Float[Array, "*links N"]:
        return jnp.maximum(self.sqnr, trace_sqnr(power) * traces)

    def _signal_terms(
        self,
        outputs: Outputs,
        slopes: Float[Array, "L N"],
        prices: Float[Array, " L"],
        noise_cost: Complex[Array, "L N N"],
    ) -> tuple[Complex[Array, "L N N"], Complex[Array, "L N N"]]:
        """The load at its price stands for the cost of the noise that follows the signal.

        The noise cost is scaled to make all outputs equally dear, so that a step only turns them.
        """
        eps, eye = jnp.finfo(prices.dtype).eps, linalg.identity_like(noise_cost)
        price = jnp.maximum(prices, eps**2)[:, None]
        followed = self._cost_of_signal(outputs, noise_cost[None])[0] * (1 / price)[..., None]
        root = linalg.cholesky(followed + eye * (16 * eps * followed + eps**4))
        wanted = price * (slopes * outputs.sqnr)
        even = jnp.sqrt(wanted / jnp.maximum(linalg.diagonal(noise_cost), eps * wanted))
        even = jnp.where(self.sqnr > 0, even, 1)
        return matmul(adjoint(root), outputs.rows), even[:, :, None] * noise_cost * even[:, None]

    def _cost_of_signal(
        self, outputs: Outputs, noise_costs: Complex[Array, "R L N N"]
    ) -> Complex[Array, "R L N N"]:
        """The F with which the cost Tr(D Q) of the quantization noise changes as Tr(F Cov(A y)).

        Outputs of equal bits are kept uncorrelated by scaling them together, and others by a
        rotation, which changes no rate.
        """
        sqnr, inverse = self.sqnr, jnp.where(self.sqnr > 0, 1 / self.sqnr, 0)
        return noise_costs * jnp.where(sqnr[:, :, None] == sqnr[:, None], inverse[:, None], 0)[None]


@pytree
class PerAntenna(FixedBits):
    """There is no transform: row n of `antennas` picks antenna n's signal, in any order of SQNR."""

    antennas: Complex[Array, "L N N"] = dataclasses.field(kw_only=True)

    has_transform: ClassVar[bool] = False

    def scale_to_capacity(
        self,
        problem: Whitened,
        design: Design,
        targets_nats: Float[Array, " L"],
        at_once: bool = False,
        traces: bool = True,
    ) -> tuple[Design, Complex[Array, "L N N"]]:
        powers = output_sqnrs(problem, design._replace(quantizers=self.antennas))
        rows = (jnp.sqrt(self.sqnr) * lax.rsqrt(powers))[..., None] * self.antennas
        return design._replace(quantizers=rows), linalg.identity_like(rows)

    def across_band(self, snr: Float[Array, "F L"]) -> "PerAntenna":
        """Share each link's bits among the subbands, by what its BS hears in each."""
        links, integer_bits = self.capacities.links, self.quantization.quantizer.integer_bits
        limits = self.capacities.given_bits * math.log(2) if integer_bits else links
        outputs = self.quantization.dimensions(
            antenna_counts(self.capacities.antennas, self.sqnr.shape[-1])
        )
        sqnr = allocation.equally_in_subbands(self.quantization, outputs, snr, limits)
        return dataclasses.replace(self, sqnr=jnp.where(self.sqnr > 0, sqnr[..., None], 0))

    def behind(self, whitener: Complex[Array, "L N N"]) -> "PerAntenna":
        antennas = matmul(self.antennas, linalg.invert_lower(whitener))
        return dataclasses.replace(self, antennas=antennas)

    def _outputs_of(self, rows: Complex[Array, "L N N"], root: Complex[Array, "L N n"]) -> Outputs:
        sqnr, quantizer = linalg.squared(root).sum(2), self.quantization.quantizer
        return Outputs(rows, sqnr, correlation.error_root(quantizer, linalg.gram(root), sqnr))

    def _cost_of_signal(
        self, outputs: Outputs, noise_costs: Complex[Array, "R L N N"]
    ) -> Complex[Array, "R L N N"]:
        """Antennas are each scaled alone, and the correlation of their errors is held."""
        root, inverse = jnp.asarray(outputs.error_root), jnp.where(self.sqnr > 0, 1 / self.sqnr, 0)
        spread = contract("rlab,lnb->rlan", noise_costs, root.conj())
        costs = contract("lan,rlan->rln", linalg.invert_lower(root).conj(), spread).real
        costs = jnp.maximum(costs, 0) * inverse[None]
        return linalg.identity_like(noise_costs) * costs[..., None]


def at_least_bits(problem: Whitened, design: Design) -> Design:
    """Scale each row of A up to the SQNR of the fewest bits that reach its own."""
    given = output_sqnrs(problem, design)
    sqnr = problem.fronthaul.quantization.reached(given)
    gain = jnp.where(given > 0, sqnr, 1) / jnp.where(given > 0, given, 1)
    return design._replace(quantizers=jnp.sqrt(gain)[..., None] * design.quantizers)
