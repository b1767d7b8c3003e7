"""The problem as the solvers see it: unit noise, unit power, nats, users and BSs in order."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.schema import STATIC, pytree
from jcran.compute import linalg
from jcran.model import clusters
from jcran.model.compressions import SINGLE_USER, Capacities, Compression, LoadTangent, Root
from jcran.model.noise import Noise, Whitener
from jcran.model.quantizers.quantization import Quantization
from jcran.model.receivers.receiver import Receiver
from jcran.optimisation.utilities import Utility


class Design(NamedTuple):
    """The beamformers V and the quantizers A: a BS forwards A y + CN(0, I)."""

    beamformers: Complex[Array, "*F K M d"]
    quantizers: Complex[Array, "*F L N N"]

    def of_users(self, users: Int[Array, " k"]) -> "Design":
        return self._replace(beamformers=self.beamformers[..., users, :, :])


def transmit_power(beamformers: Complex[Array, "*F K M d"]) -> Float[Array, "*F K"]:
    """Tr(V_k V_k^H)."""
    return linalg.squared(beamformers).sum((-2, -1))


def mean_power(beamformers: Complex[Array, "*F K M d"]) -> Float[Array, " K"]:
    """All that counts against each user's power limit: its mean over any subbands."""
    power = transmit_power(beamformers)
    return power if power.ndim == 1 else power.mean(0)


def scaled(
    beamformers: Complex[Array, "*F K M d"], amplitudes: Float[Array, "*#F K"]
) -> Complex[Array, "*F K M d"]:
    return beamformers * jnp.broadcast_to(amplitudes, beamformers.shape[:-2])[..., None, None]


def within_power(beamformers: Complex[Array, "*F K M d"]) -> Complex[Array, "*F K M d"]:
    """Scale each user that exceeds unit power down to it."""
    return scaled(beamformers, lax.rsqrt(jnp.maximum(mean_power(beamformers), 1)))


class Forwarded(NamedTuple):
    """What the central processor gets, scaled so that all of its noise together is white.

    Attributes:
        whitener: That scaling, (I + A noise A^H)^-1/2. It is lower triangular, and is also the gain
            on the quantization noise. So it is zero where nothing is quantized.
        gain: The gain on what a BS hears, whitener @ A.
        noise: Whitens the noise at the BSs' antennas.
        coupling: If the BSs' quantization errors are correlated, the noise is I + this matrix.
        outputs: What the `Fronthaul` has worked out for its own later use.
    """

    signal: Complex[Array, "L N K d"]
    whitener: Complex[Array, "L N N"]
    gain: Complex[Array, "L N N"]
    noise: Whitener
    coupling: Complex[Array, "LN LN"] | None = None
    outputs: Any = None


@pytree
class Fronthaul:
    """The links with their quantizers. In this base class they forward without loss, and ignore A.

    Attributes:
        quantizes: The links add noise and have loads.
        limits_loads: A step in V or A moves the loads, which then need multipliers.
        has_transform: A step may turn each A.
        is_scalar: The quantizers are real ones. An ascent then only approximates their rates,
            which come from `forward_exactly`.
    """

    capacities: Capacities
    compression: Compression = dataclasses.field(default=SINGLE_USER, metadata=STATIC)
    quantization: Quantization = dataclasses.field(default=Quantization(), metadata=STATIC)

    quantizes: ClassVar[bool] = False
    limits_loads: ClassVar[bool] = False
    has_transform: ClassVar[bool] = False
    is_scalar: ClassVar[bool] = False

    @property
    def has_separate_limits(self) -> bool:
        """Whether no link can pass capacity on to another."""
        return self.compression.achievable and self.capacities.total is None

    def forward(self, problem: "Whitened", design: Design, decorrelated: bool = True) -> Forwarded:
        """The signal under the model of an ascent.

        With `decorrelated`, the rows of A must be far from parallel, as after `scale_to_capacity`.
        """
        signal, noise = problem.heard_in_white_noise(design.beamformers)
        eye = linalg.identity_like(design.quantizers)
        return Forwarded(signal, jnp.zeros_like(eye), noise.from_white(eye), noise)

    def forward_exactly(self, problem: "Whitened", design: Design) -> Forwarded:
        """The signal from which reported rates are computed."""
        return self.forward(problem, design, decorrelated=False)

    def loads(self, problem: "Whitened", forwarded: Forwarded) -> Float[Array, " L"]:
        """All that counts against each link's capacity, in nats. Integer bits are relaxed."""
        return jnp.zeros_like(self.capacities.links)

    def bits(self, forwarded: Forwarded) -> Float[Array, "L N"] | None:
        """The bits for each real sample of each output, if the quantizers are scalar."""
        return None

    def tangent(
        self, problem: "Whitened", forwarded: Forwarded, noise_cost: Complex[Array, "L N N"]
    ) -> tuple[Float[Array, " L"], LoadTangent, Complex[Array, "L N N"]]:
        """The loads, their tangent, and the cost of each Q as a convex step is to take it."""
        raise NotImplementedError

    def unsent(self, antennas: int) -> Bool[Array, "#L N"] | None:
        """Mask of the outputs that get no bits. None if any may get some."""
        if (own := self.capacities.antennas) is not None:
            return jnp.arange(antennas)[None] >= self.quantization.dimensions(own)[:, None]
        sent = self.quantization.dimensions(antennas)
        return None if sent == antennas else jnp.arange(antennas)[None] >= sent

    def with_absent_antennas_at(self, gain: float, design: Design) -> Design:
        """The design with that factor on the columns of A that belong to no antenna."""
        if (own := self.capacities.antennas) is None:
            return design
        quantizers = design.quantizers
        absent = jnp.arange(quantizers.shape[-1])[None, None] >= own[:, None, None]
        absent = jnp.broadcast_to(absent, quantizers.shape)
        return design._replace(quantizers=jnp.where(absent, gain * quantizers, quantizers))

    def scale_to_capacity(
        self,
        problem: "Whitened",
        design: Design,
        targets_nats: Float[Array, " L"],
        at_once: bool = False,
        traces: bool = True,
    ) -> tuple[Design, Complex[Array, "L N N"]]:
        """Scale each quantizer until its link carries exactly its target.

        Each A is also rotated, which changes neither Q nor any rate, so that its outputs are
        (conditionally) uncorrelated and strongest first. The second result is that scaled rotation.

        With `at_once`, each link takes the earlier ones as they were, so the loads are only near
        their targets. That needs `Compression.passed_at_once`. An output that may not be sent keeps
        a trace of signal, so that the others can turn towards it, unless `traces` is off.
        """
        return design, linalg.identity_like(design.quantizers)

    def in_integer_bits(self, problem: "Whitened", design: Design) -> "Whitened | None":
        """The problem with the design's bits rounded and fixed, if they need rounding."""
        return None

    def as_sent(self, problem: "Whitened", design: Design) -> Design:
        """Round a feasible design's bits, and set to zero each output that is not sent."""
        return design

    def behind(self, whitener: Complex[Array, "L N N"]) -> "Fronthaul":
        """The same links, for a problem whose signals have passed a lower-triangular whitener."""
        return self


@pytree
class Whitened:
    """One drop. Users are in decoding order, and BSs in decompression order.

    Code that also serves a wideband `Band` reaches the arrays of a subband through `each` alone.

    Attributes:
        channel: Users lie on its last axis, along which the small-matrix arithmetic vectorises.
        members: Each user's BSs in ascending order, padded with L. None without clusters.
        square_root: No covariance is formed, as is usual in float32. That is slower, but keeps its
            accuracy at high SNR.
    """

    channel: Complex[Array, "L N M K"]
    weights: Float[Array, " K"]
    members: Int[Array, "K c"] | None
    noise: Noise
    fronthaul: Fronthaul
    streams: int = dataclasses.field(metadata=STATIC)
    receiver: Receiver = dataclasses.field(metadata=STATIC)
    utility: Utility = dataclasses.field(metadata=STATIC)
    square_root: bool = dataclasses.field(metadata=STATIC)

    def replace(self, **changes: Any) -> "Whitened":
        return dataclasses.replace(self, **changes)

    def with_capacities(self, **changes: Any) -> "Whitened":
        capacities = self.fronthaul.capacities._replace(**changes)
        return self.replace(fronthaul=dataclasses.replace(self.fronthaul, capacities=capacities))

    def unquantized(self) -> "Whitened":
        return self.replace(fronthaul=Fronthaul(self.fronthaul.capacities._replace(total=None)))

    def of_users(self, users: Int[Array, " k"] | None) -> "Whitened":
        """The problem of these users alone, in this order. None stands for all, as they are."""
        if users is None:
            return self
        return self.replace(
            channel=self.channel.take(users, -1, mode="clip"),
            weights=self.weights[users],
            members=None if self.members is None else self.members[users],
            noise=self.noise.of_users(users),
        )

    def at_power(self, power: Float[Array, " K"]) -> "Whitened":
        """The flat problem in which these powers count as 1."""
        channel = self.channel * jnp.sqrt(power)[None, None, None]
        return self.replace(channel=channel, noise=self.noise.at_power(power))

    def each(self, function: Callable[..., Any], *by_subband: Any) -> Any:
        """`function(flat problem, *its arrays)` for each subband, of which this has one."""
        return function(self, *by_subband)

    def mean(self, by_subband: Float[Array, "*F n"]) -> Float[Array, " n"]:
        """The mean over the subbands of a result of `each`."""
        return by_subband

    def allotted(self, design: Design, decorrelated: bool = True) -> "Whitened":
        """The problem with each link's capacity shared among its subbands, to suit the design."""
        return self

    def link_prices(
        self, prices: Float[Array, "*F L"], loads: Float[Array, "*F L"]
    ) -> Float[Array, " L"]:
        """What a further nat is worth on each link, given its price and load in each subband."""
        return prices

    @property
    def membership(self) -> Bool[Array, "K L"]:
        """Whether user k is decoded from BS l."""
        stations, *_, users = self.channel.shape[-4:]
        if self.members is None:
            return jnp.ones((users, stations), bool)
        return clusters.membership(self.members, stations)

    @property
    def identity_quantizers(self) -> Complex[Array, "*F L N N"]:
        eye = jnp.eye(self.channel.shape[-3], dtype=self.channel.dtype)
        return jnp.broadcast_to(eye, (*self.channel.shape[:-3], *eye.shape))

    def heard(self, beamformers: Complex[Array, "K M d"]) -> Complex[Array, "L N K d"]:
        """H_lk V_k."""
        users_last = linalg.materialize(beamformers.transpose(1, 2, 0))
        return linalg.materialize(linalg.contract("lnmk,mdk->lnkd", self.channel, users_last))

    def noise_under(self, beamformers: Complex[Array, "K M d"]) -> Whitener:
        return self.noise.whitener(transmit_power(beamformers))

    def heard_in_white_noise(
        self, beamformers: Complex[Array, "K M d"]
    ) -> tuple[Complex[Array, "L N K d"], Whitener]:
        """T^-1 H_lk V_k, and the whitener T^-1 of the noise."""
        noise = self.noise_under(beamformers)
        return noise.whiten(self.heard(beamformers)), noise

    def forward(self, design: Design, decorrelated: bool = True) -> Forwarded:
        return self.fronthaul.forward(self, design, decorrelated)

    def link_root(self, signal: Complex[Array, "L N K d"]) -> Root:
        """The root of the covariance from which the compression takes its loads."""
        return self.fronthaul.compression.root(signal, self.members, self.square_root)

    def objective(self, rates_nats: Float[Array, " K"]) -> Float[Array, ""]:
        """The utility's equivalent rate, through which alone the rates reach a solver."""
        return self.utility.equivalent_rate(self.weights, rates_nats)
