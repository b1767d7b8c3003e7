"""The paper's vector quantizers, and the limits on the loads of any quantizers."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from jcran.base.schema import pytree
from jcran.compute import linalg, roots
from jcran.compute.linalg import matmul
from jcran.model.compressions import LoadTangent, least_load
from jcran.model.fronthaul import allocation
from jcran.model.noise import Whitener
from jcran.model.whitened import Design, Forwarded, Fronthaul, Whitened


@pytree
class VectorQuantizers(Fronthaul):
    """BS l forwards A_l y_l + CN(0, I), at the load that its compression gives."""

    quantizes: ClassVar[bool] = True
    limits_loads: ClassVar[bool] = True
    has_transform: ClassVar[bool] = True

    def forward(self, problem: Whitened, design: Design, decorrelated: bool = True) -> Forwarded:
        heard, noise = problem.heard(design.beamformers), problem.noise_under(design.beamformers)
        return through(design.quantizers, heard, noise, problem.square_root, decorrelated)

    def loads(self, problem: Whitened, forwarded: Forwarded) -> Float[Array, " L"]:
        return _loads_from_root(forwarded, problem.link_root(forwarded.signal))

    def tangent(
        self, problem: Whitened, forwarded: Forwarded, noise_cost: Complex[Array, "L N N"]
    ) -> tuple[Float[Array, " L"], LoadTangent, Complex[Array, "L N N"]]:
        root = problem.link_root(forwarded.signal)
        gains = forwarded.whitener, forwarded.gain, problem.channel
        tangent = self.compression.tangent(linalg.invert_lower(root), *gains, noise_cost)
        return _loads_from_root(forwarded, root), tangent, noise_cost

    def scale_to_capacity(
        self,
        problem: Whitened,
        design: Design,
        targets_nats: Float[Array, " L"],
        at_once: bool = False,
        traces: bool = True,
    ) -> tuple[Design, Complex[Array, "L N N"]]:
        def one_link(own: Array, link: tuple) -> tuple[Array, Callable]:
            """Scale one link, and condition the later links' covariance on what it forwards."""
            seen = linalg.materialize(matmul(link[0], own))

            def condition(root: Array) -> Array:
                _, rotated, power, sqnr = self._outputs(seen, link[1], link[2], traces)
                spread = jnp.sqrt(1 + sqnr)
                shrink = sqnr / (power * spread * (1 + spread))
                shared = linalg.contract("ia,pa->ip", root, rotated.conj())
                return root - matmul(shared, rotated * shrink[:, None])

            return seen, condition

        # An absent antenna hears only noise. It must rank below a present one that does so too.
        design = self.with_absent_antennas_at(0.5, design)
        unsent = None if self.capacities.antennas is None else self.unsent(problem.channel.shape[1])
        signal, noise = problem.heard_in_white_noise(design.beamformers)
        white, passed_at_once = noise.to_white(design.quantizers), self.compression.passed_at_once
        if at_once and passed_at_once is not None:
            seen = passed_at_once(white, signal, problem.members)
        else:
            links = white, targets_nats, unsent
            seen = self.compression.decompress(problem.link_root(signal), one_link, links)
        rotation, _, power, sqnr = self._outputs(seen, targets_nats, unsent, traces)
        scale = jnp.sqrt(sqnr / power)[..., None]
        quantizers = scale * matmul(rotation, design.quantizers)
        return design._replace(quantizers=quantizers), scale[:, :1] * rotation

    def as_sent(self, problem: Whitened, design: Design) -> Design:
        if not self.quantization.constrained:
            return self.with_absent_antennas_at(0, design)

        def without_traces(flat: Whitened, own: Design) -> Design:
            targets = feasible_loads(flat, own, fill=True)
            return flat.fronthaul.scale_to_capacity(flat, own, targets, traces=False)[0]

        problem = self.in_integer_bits(problem, design) or problem
        sent = problem.allotted(design).each(without_traces, design)
        return self.with_absent_antennas_at(0, sent)

    def _outputs(
        self,
        seen: Complex[Array, "*links N n"],
        target_nats: Float[Array, "*links"],
        unsent: Bool[Array, "*links N"] | None,
        traces: bool,
    ) -> tuple[Array, Array, Array, Array]:
        """Decorrelate the outputs, given a root of their covariance.

        Returns the rotation, the rotated root, each output's power, and the SQNR to scale it to.
        """
        rotation = roots.orthogonalising_rotation(seen)
        seen = linalg.materialize(matmul(rotation, seen))
        power = linalg.squared(seen).sum(-1) + jnp.finfo(seen.dtype).tiny
        return rotation, seen, power, self._sqnr(power, target_nats, unsent, traces)

    def _sqnr(
        self,
        power: Float[Array, "*links N"],
        target_nats: Float[Array, "*links"],
        unsent: Bool[Array, "*links N"] | None,
        traces: bool,
    ) -> Float[Array, "*links N"]:
        """SQNRs in proportion to the powers, whose loads add up to the target.

        `unsent` is given where the BSs differ in their number of outputs.
        """
        top, faint, span = (
            power[..., :1],
            trace_sqnr(power),
            linalg.by_precision(power, 1e-12, 1e-10),
        )
        shares = jnp.maximum(power / top, jnp.maximum(faint / jnp.maximum(top, 1), span))
        if unsent is not None:
            nothing = jnp.finfo(shares.dtype).tiny ** 0.5
            sqnr = allocation.in_proportion(
                self.quantization, jnp.where(unsent, nothing, shares), target_nats
            )
            weakest = jnp.where(unsent, jnp.inf, sqnr).min(-1, keepdims=True)
            return jnp.where(
                unsent, traces * jnp.minimum(faint * jnp.minimum(sqnr[..., :1], 1), weakest), sqnr
            )
        sent = self.quantization.dimensions(size := shares.shape[-1])
        sqnr = allocation.in_proportion(self.quantization, shares[..., :sent], target_nats)
        if sent == size:
            return sqnr
        trace = traces * jnp.minimum(faint * jnp.minimum(sqnr[..., :1], 1), sqnr[..., -1:])
        return jnp.concatenate([sqnr, trace.repeat(size - sent, -1)], -1)


def trace_sqnr(like: Array) -> float:
    """The SQNR that a dropped output keeps, which lets it come back and bounds Q's condition."""
    return linalg.by_precision(like, 1e-9, 1e-4)


def through(
    quantizers: Complex[Array, "L N N"],
    heard: Complex[Array, "L N K d"],
    noise: Whitener,
    square_root: bool,
    decorrelated: bool,
) -> Forwarded:
    """Pass H V through A, add the unit quantization noise, and whiten all of the noise."""
    root = roots.covariance_root(noise.to_white(quantizers), square_root or not decorrelated)
    whitener = linalg.invert_lower(root)
    # XLA would compute a product anew for each use, with other rounding. At high SINR the receiver
    # subtracts those uses from one another, and so magnifies their difference.
    gain = matmul(whitener, quantizers) if decorrelated else linalg.substitute(root, quantizers)
    signal = linalg.materialize(linalg.contract("lpn,lnkd->lpkd", gain, heard))
    return Forwarded(signal, whitener, gain, noise)


def _loads_from_root(forwarded: Forwarded, root: Array) -> Float[Array, " L"]:
    """I(y_l; quantized y_l), given the earlier BSs under Wyner-Ziv, in nats."""
    floor = linalg.diagonal(forwarded.whitener)
    return 2 * jnp.log(linalg.diagonal(root).reshape(floor.shape) / floor).sum(-1)


def limits(fronthaul: Fronthaul) -> tuple[Float[Array, "R L"], Float[Array, " R"]]:
    """The fronthaul constraints, as `rows @ loads <= bounds`."""
    (capacity, _, total, *_), sums = fronthaul.capacities, fronthaul.compression.limited_sums
    rows, bounds = sums(jnp.eye(len(capacity), dtype=capacity.dtype)), sums(capacity)
    if total is None:
        return rows, bounds
    return jnp.vstack([rows, jnp.ones_like(capacity)]), jnp.append(bounds, total)


def feasible_loads(problem: Whitened, design: Design, fill: bool) -> Float[Array, " L"]:
    """The feasible loads nearest to the design's own. With `fill`, no capacity is left unused."""
    fronthaul, capacities = problem.fronthaul, problem.fronthaul.capacities
    if fill and fronthaul.has_separate_limits:
        return capacities.links
    now = jnp.maximum(
        fronthaul.loads(problem, problem.forward(design)), least_load(capacities.links)
    )
    return fronthaul.compression.fit_loads(now, capacities, fill)


def equal_split(capacity: Float[Array, " L"], total: Float[Array, ""]) -> Float[Array, " L"]:
    """The same share of a budget for every link, except those that cannot take it."""
    ascending = jnp.sort(capacity)
    others = jnp.arange(len(capacity), 0, -1, dtype=capacity.dtype)
    return jnp.minimum(capacity, ((total - jnp.cumsum(ascending) + ascending) / others).max())


def of_full_rank(quantizers: Complex[Array, "*F L N N"]) -> Complex[Array, "*F L N N"]:
    """Invertible quantizers of nearly the same Q. A zero one becomes the identity."""
    size = jnp.abs(quantizers).max((-2, -1), keepdims=True)
    floor = jnp.where(size > 0, linalg.by_precision(size, 1e-13, 1e-7) * size, 1)
    columns = [linalg.adjoint(quantizers), floor * linalg.identity_like(quantizers)]
    return linalg.adjoint(roots.triangular_root(jnp.concatenate(columns, -1)))


def filled(problem: Whitened, design: Design) -> Design:
    """The design with each link exactly full."""

    def of_subband(flat: Whitened, own: Design) -> Design:
        links, ceiling, *_ = flat.fronthaul.capacities
        return flat.fronthaul.scale_to_capacity(flat, own, jnp.minimum(links, ceiling))[0]

    return problem.allotted(design, decorrelated=False).each(of_subband, design)
