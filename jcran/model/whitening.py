"""From the caller's units and orders to the whitened problem, and back."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jcran.compute import linalg, roots
from jcran.model.band import Band, map_subbands
from jcran.model.compressions import (
    SINGLE_USER,
    Capacities,
    Compression,
    antenna_counts,
    least_load,
)
from jcran.model.fronthaul import allocation
from jcran.model.fronthaul.scalar import PerAntenna, ScalarQuantizers
from jcran.model.fronthaul.vector import VectorQuantizers
from jcran.model.noise import EstimationError, Noise, passed_through
from jcran.model.quantizers.quantization import Count, Quantization
from jcran.model.receivers import mmse
from jcran.model.receivers.receiver import Receiver
from jcran.model.whitened import Design, Fronthaul, Whitened, scaled
from jcran.optimisation.utilities import WEIGHTED_SUM, Utility
from jcran.problem import Problem

NATS_PER_BIT = math.log(2)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Model:
    """The choices that decide a design's rates and loads, and what these are worth."""

    receiver: Receiver = mmse.RECEIVER
    compression: Compression = SINGLE_USER
    quantization: Quantization = Quantization()  # noqa: RUF009  (frozen)
    utility: Utility = WEIGHTED_SUM

    def for_sum_rate(self) -> "Model":
        return dataclasses.replace(self, utility=WEIGHTED_SUM)

    def choices(self) -> dict[str, Any]:
        """By the names that a user's own method may ask for."""
        quantizer, transform, most = self.quantization
        rows = dict(compression=self.compression, receiver=self.receiver, utility=self.utility)
        rows |= dict(quantizer=quantizer, transform=transform)
        return {key: row.name for key, row in rows.items()} | {"max_dimensions": most}

    def needs_disjoint_clusters(self, local: bool = False) -> bool:
        return self.receiver.cancels or self.compression.side_information or local


class Orders(NamedTuple):
    """Indices, first one first. None asks for the default."""

    decoding: Int[Array, " K"] | None = None
    decompression: Int[Array, " L"] | None = None


class Scaling(NamedTuple):
    """What undoes the whitening and ordering. Its arrays are in the whitened problem's order."""

    decoding_order: Int[Array, " K"]
    decompression_order: Int[Array, " L"]
    amplitude: Float[Array, " K"]
    noise_root: Complex[Array, "*F L N N"]
    weight_unit: Float[Array, ""]

    def by_user(self, array: Array, axis: int = -1) -> Array:
        return jnp.take(array, jnp.argsort(self.decoding_order), axis, mode="clip")

    def by_station(self, array: Array, axis: int = -1) -> Array:
        return jnp.take(array, jnp.argsort(self.decompression_order), axis, mode="clip")

    def of_users(self, users: Int[Array, " K"] | None) -> "Scaling":
        """The scaling of `Whitened.of_users`, for a permutation of all users."""
        if users is None:
            return self
        order, amplitude = self.decoding_order[users], self.amplitude[users]
        return self._replace(decoding_order=order, amplitude=amplitude)

    def to_physical(self, design: Design) -> Design:
        quantizers = linalg.matmul(design.quantizers, linalg.invert_lower(self.noise_root))
        return Design(
            self.by_user(scaled(design.beamformers, self.amplitude), -3),
            self.by_station(quantizers, -3),
        )

    def to_whitened(self, design: Design) -> Design:
        beamformers, quantizers = design.of_users(self.decoding_order)
        quantizers = linalg.matmul(quantizers[..., self.decompression_order, :, :], self.noise_root)
        scale = jnp.where(self.amplitude > 0, 1 / self.amplitude, 0)
        return Design(scaled(beamformers, scale), quantizers)


def whiten(problem: Problem, model: Model, orders: Orders) -> tuple[Whitened, Scaling]:
    """Scale one drop to unit noise, powers and largest weight, and sort its users and BSs."""
    whitened, scaling = (_whiten_band if problem.wideband else _whiten_flat)(problem, model, orders)
    return _without_unheard_users(whitened) if model.utility.fair else whitened, scaling


def _in_white_noise(problem: Problem) -> tuple[Complex[Array, "L N M K"], Noise, Array]:
    """The channel and the noise at unit powers, and the root of the thermal noise."""
    noise_root = linalg.cholesky(jnp.asarray(problem.noise))
    whitener = linalg.invert_lower(noise_root)
    users_last = linalg.materialize(jnp.transpose(problem.channel, (0, 2, 3, 1)))
    channel = linalg.contract("lpn,lnmk->lpmk", whitener, users_last)
    channel = linalg.materialize(channel * jnp.sqrt(problem.power)[None, None, None])
    return channel, _whitened_noise(problem, whitener), noise_root


def _whiten_flat(problem: Problem, model: Model, orders: Orders) -> tuple[Whitened, Scaling]:
    channel, noise, noise_root = _in_white_noise(problem)
    received_nats = _received_nats(channel, noise)
    strength, entropy = linalg.power_by_user(channel), received_nats + linalg.log_det(noise_root)
    users, stations = _orders(problem, model, orders, strength, entropy)

    outputs = model.quantization.dimensions(antenna_counts(problem.antennas, channel.shape[1]))
    ceiling = _ceiling_nats(channel, noise, received_nats, outputs)[stations]
    channel, noise_root = channel[stations], noise_root[stations]
    fronthaul = _fronthaul(
        model, _capacities(problem, model, stations, ceiling), channel, noise_root
    )
    unit = jnp.where(problem.weights.max() > 0, problem.weights.max(), 1)
    whitened = Whitened(
        channel,
        jnp.asarray(problem.weights) / unit,
        _members(problem, stations),
        jax.tree.map(lambda by_station: by_station[stations], noise),
        fronthaul,
        problem.streams,
        model.receiver,
        model.utility,
        square_root=linalg.is_single(channel),
    ).of_users(users)
    return whitened, Scaling(users, stations, jnp.sqrt(problem.power)[users], noise_root, unit)


def _whiten_band(problem: Problem, model: Model, orders: Orders) -> tuple[Band, Scaling]:
    """Whiten each subband, in the orders that suit the means over the band."""

    def strength_and_entropy(flat: Problem) -> tuple[Array, Array]:
        channel, noise, noise_root = _in_white_noise(flat)
        entropy = _received_nats(channel, noise) + linalg.log_det(noise_root)
        return linalg.power_by_user(channel), entropy

    unlimited = problem.with_arrays(capacity=jnp.full_like(problem.capacity, jnp.inf))
    subbands = jax.tree.map(jnp.asarray, unlimited).by_subband()
    strength, entropy = map_subbands(strength_and_entropy, subbands)
    users, stations = _orders(problem, model, orders, strength.mean(0), entropy.mean(0))
    each, scaling = map_subbands(
        lambda flat: _whiten_flat(flat, model, Orders(users, stations)), subbands
    )
    ceilings = each.fronthaul.capacities.ceiling
    capacities = _capacities(problem, model, stations, ceilings.mean(0))
    fronthaul = dataclasses.replace(each.fronthaul, capacities=capacities)
    if isinstance(fronthaul, PerAntenna):
        fronthaul = fronthaul.across_band(linalg.squared(each.channel).sum((2, 3, 4)))
    fields = vars(each) | dict(
        weights=each.weights[0],
        members=None if each.members is None else each.members[0],
        fronthaul=fronthaul,
    )
    band = Band(
        **fields, ceilings=ceilings, allotment=jnp.minimum(capacities.links[None], ceilings)
    )
    return band, jax.tree.map(lambda leaf: leaf[0], scaling)._replace(noise_root=scaling.noise_root)


def whiten_for_any_power(
    problem: Problem, model: Model, orders: Orders
) -> tuple[Whitened, Scaling]:
    """Whiten, differentiably, for a given design that may exceed a power limit, even a zero one."""
    model = model.for_sum_rate()
    # The default orders are those of `solve`, which go by the power limits.
    _, scaling = whiten(lax.stop_gradient(problem), model, orders)
    # Only one triangle of the noise is read, but its derivative must be Hermitian.
    skew = (problem.noise - linalg.adjoint(jnp.asarray(problem.noise))) / 2
    noise = problem.noise - (skew - lax.stop_gradient(skew))
    return whiten(
        problem.with_arrays(power=jnp.ones_like(problem.power), noise=noise),
        model,
        Orders(scaling.decoding_order, scaling.decompression_order),
    )


def _orders(
    problem: Problem,
    model: Model,
    given: Orders,
    strength: Float[Array, " K"],
    entropy_nats: Float[Array, " L"],
) -> tuple[Int[Array, " K"], Int[Array, " L"]]:
    """The given orders, or else the defaults for these users' SNRs and BSs' entropies."""
    users, stations = given
    if users is None:
        users = _default_decoding_order(strength, jnp.asarray(problem.weights), model.utility)
    if stations is None:
        capacity_nats = NATS_PER_BIT * jnp.asarray(problem.capacity)
        stations = model.compression.default_order(entropy_nats, capacity_nats)
    return users.astype(jnp.int32), stations.astype(jnp.int32)


def _default_decoding_order(
    strength: Float[Array, " K"], weights: Float[Array, " K"], utility: Utility
) -> Int[Array, " K"]:
    """Users by rising weight, or under a fair utility by weight over the rate that each has alone.

    Ties go to the stronger user first, so that the caller's numbering cannot matter.
    """
    need = jnp.where(strength > 0, weights / jnp.log1p(strength), 0) if utility.fair else weights
    return jnp.lexsort((-strength, need))


def _members(problem: Problem, stations: Int[Array, " L"]) -> Int[Array, "K c"] | None:
    if problem.clusters is None:
        return None
    places = jnp.arange(len(stations))[None]
    listed = jnp.where(jnp.asarray(problem.clusters)[:, stations], places, len(stations))
    return jnp.sort(listed, axis=1)[:, : problem.cluster_size]


def _whitened_noise(problem: Problem, whitener: Complex[Array, "L N N"]) -> Noise:
    if problem.channel_error is None:
        return Noise()
    given = jnp.asarray(problem.channel_error)
    hermitian = ((given + linalg.adjoint(given)) / 2).transpose(0, 2, 3, 1)
    return EstimationError(passed_through(whitener, hermitian) * problem.power[None, None, None])


def _received_nats(channel: Complex[Array, "L N M K"], noise: Noise) -> Float[Array, " L"]:
    """An upper bound on the log-determinant of each BS's covariance, over all beamformers."""
    most = noise.whitener(jnp.ones(channel.shape[-1], channel.real.dtype))
    by_station = linalg.materialize(most.whiten(channel).reshape(*channel.shape[:2], -1))
    nats = linalg.log_det(roots.covariance_root(by_station))
    return nats if most.root is None else nats + linalg.log_det(most.root)


def _ceiling_nats(
    channel: Complex[Array, "L N M K"],
    noise: Noise,
    received_nats: Float[Array, " L"],
    outputs: Count,
) -> Float[Array, " L"]:
    """`Capacities.ceiling`. A few outputs hold no more than the BS's total power in each."""
    if not isinstance(outputs, int) or outputs < channel.shape[1]:
        power, of_error = linalg.squared(channel).sum((1, 2, 3)), noise.error_powers()
        power += 0 if of_error is None else of_error.sum(1)
        received_nats = jnp.minimum(received_nats, outputs * jnp.log1p(power))
    return received_nats - outputs * math.log(linalg.by_precision(channel, 1e-8, 1e-4))


def _capacities(
    problem: Problem, model: Model, stations: Int[Array, " L"], ceiling: Float[Array, " L"]
) -> Capacities:
    """Bring the capacities into the range that the solvers can resolve."""
    given_bits, compression = jnp.asarray(problem.capacity)[stations], model.compression
    capacity, least, total = given_bits * NATS_PER_BIT, least_load(given_bits), None
    antennas = None if problem.antennas is None else jnp.asarray(problem.antennas)[stations]
    if model.quantization.quantizer.integer_bits:
        counts = antenna_counts(antennas, problem.channel.shape[-2])
        narrow = allocation.carries_nothing(model.quantization, counts, problem.subbands * capacity)
        capacity = jnp.where(narrow, 0, capacity)
    # Where a link may spend what others leave, only the whole pool has a ceiling.
    capacity = jnp.minimum(capacity, ceiling if compression.achievable else ceiling.sum())
    if problem.total_capacity is not None:
        total = jnp.asarray(problem.total_capacity) * NATS_PER_BIT
        capacity = jnp.minimum(capacity, total)
        total = jnp.clip(total, least * len(capacity), 2 * capacity.sum() + least * len(capacity))
    dead = compression.limited_sums(capacity) < least
    if compression.side_information:  # of which other links lose this much, at most, in the end
        capacity -= least * dead.sum(dtype=capacity.dtype)
    return Capacities(jnp.maximum(capacity, least), ceiling, total, dead, given_bits, antennas)


def _fronthaul(
    model: Model,
    capacities: Capacities,
    channel: Complex[Array, "L N M K"],
    noise_root: Complex[Array, "L N N"],
) -> Fronthaul:
    """The kind for the model's quantizer. If only some antennas are sent, the strongest are."""
    quantization = model.quantization
    if not quantization.per_antenna:
        kind = ScalarQuantizers if quantization.quantizer.scalar else VectorQuantizers
        return kind(capacities, model.compression, quantization)
    outputs = quantization.dimensions(antenna_counts(capacities.antennas, channel.shape[1]))
    heard = linalg.squared(linalg.contract("lpn,lnmk->lpmk", noise_root, channel)).sum((2, 3))
    sent = allocation.strongest(heard / linalg.squared(noise_root).sum(2), outputs)
    # Integer bits have a highest SQNR of their own, and so need no ceiling.
    integer_bits = quantization.quantizer.integer_bits
    limits = capacities.given_bits * NATS_PER_BIT if integer_bits else capacities.links
    sqnr = jnp.where(sent, allocation.equally(quantization, outputs, limits)[:, None], 0)
    return PerAntenna(capacities, model.compression, quantization, sqnr=sqnr, antennas=noise_root)


def _without_unheard_users(problem: Whitened) -> Whitened:
    """Give weight 0 to the users that no design can serve, who would make all designs as bad."""
    live = ~problem.fronthaul.capacities.dead
    reaches = problem.mean((problem.channel != 0).any((-3, -2))) > 0
    heard = reaches & problem.membership.T & live[:, None]
    return problem.replace(weights=jnp.where(heard.any(0), problem.weights, 0))
