"""From the caller's units and orders to the whitened problem, and back."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg, roots
from jcran.model import allocation, noise
from jcran.model.compressions.compression import Capacities, Compression, least_load
from jcran.model.quantizers.quantization import Quantization
from jcran.model.receivers.receiver import Receiver
from jcran.model.utilities import weighted_sum
from jcran.model.utilities.utility import Utility
from jcran.model.whitened import Design, FixedBits, Whitened, membership
from jcran.problem import Problem

NATS_PER_BIT = math.log(2)


class Orders(NamedTuple):
    """Indices, first one first. None asks for the default."""

    decoding: Int[Array, " K"] | None = None
    decompression: Int[Array, " L"] | None = None


class Scaling(NamedTuple):
    """What undoes the whitening and ordering. Its arrays are in the whitened problem's order."""

    decoding_order: Int[Array, " K"]
    decompression_order: Int[Array, " L"]
    amplitude: Float[Array, " K"]
    noise_root: Complex[Array, "L N N"]
    weight_unit: Float[Array, ""]
    dead: Bool[Array, " L"]

    def by_user(self, array: Array) -> Array:
        return array[jnp.argsort(self.decoding_order)]

    def by_station(self, array: Array) -> Array:
        return array[jnp.argsort(self.decompression_order)]

    def to_physical(self, design: Design) -> Design:
        assert design.quantizers is not None
        quantizers = linalg.matmul(design.quantizers, linalg.invert_lower(self.noise_root))
        return Design(
            self.by_user(design.beamformers * self.amplitude[:, None, None]),
            self.by_station(quantizers),
        )

    def to_whitened(self, design: Design) -> Design:
        assert design.quantizers is not None
        scale = jnp.where(self.amplitude > 0, 1 / self.amplitude, 0)[:, None, None]
        quantizers = linalg.matmul(design.quantizers[self.decompression_order], self.noise_root)
        return Design(design.beamformers[self.decoding_order] * scale, quantizers)


def whiten(
    problem: Problem,
    orders: Orders,
    receiver: Receiver,
    compression: Compression,
    utility: Utility = weighted_sum.UTILITY,
) -> tuple[Whitened, Scaling]:
    """Whiten one drop, and put its users and BSs in order."""
    stations, _, antennas, _ = problem.channel.shape
    noise_root, amplitude = linalg.cholesky(jnp.asarray(problem.noise)), jnp.sqrt(problem.power)
    whitener = linalg.invert_lower(noise_root)
    users_last = linalg.materialize(jnp.transpose(problem.channel, (0, 2, 3, 1)))
    channel = linalg.contract("lpn,lnmk->lpmk", whitener, users_last)
    channel = linalg.materialize(channel * amplitude[None, None, None])
    error = _whitened_error(problem, whitener)
    received_nats = _received_nats(channel, error)
    capacity = jnp.asarray(problem.capacity) * NATS_PER_BIT

    decoding, decompression = orders
    if decoding is None:
        strength, need = linalg.power_by_user(channel), problem.weights
        if utility.fair:
            need = jnp.where(strength > 0, need / jnp.log1p(strength), 0)
        # Ties go to the stronger user first, so that the caller's numbering cannot matter.
        decoding = jnp.lexsort((-strength, need))
    if decompression is None:
        entropy = received_nats + linalg.log_det(noise_root)
        decompression = compression.default_order(entropy, capacity)
    decoding, decompression = decoding.astype(jnp.int32), decompression.astype(jnp.int32)

    quantization = compression.quantization
    ceiling = _ceiling_nats(channel, error, received_nats, quantization.dimensions(antennas))
    if quantization.quantizer.integer_bits:
        capacity = jnp.where(
            allocation.carries_nothing(quantization, antennas, capacity), 0, capacity
        )
    total = (
        None
        if problem.total_capacity is None
        else jnp.asarray(problem.total_capacity) * NATS_PER_BIT
    )
    capacities, dead = _live_capacities(
        Capacities(capacity[decompression], ceiling[decompression], total), compression
    )
    members = None
    if problem.clusters is not None:
        listed = jnp.where(
            problem.clusters[decoding][:, decompression], jnp.arange(stations)[None], stations
        )
        members = jnp.sort(listed, axis=1)[:, : problem.cluster_size]
    unit = jnp.where(problem.weights.max() > 0, problem.weights.max(), 1)
    whitened = Whitened(
        channel[decompression].take(decoding, -1, mode="clip"),
        problem.weights[decoding] / unit,
        capacities,
        members,
        problem.streams,
        receiver,
        compression,
        linalg.is_single(channel),
        utility,
        None if error is None else error[decompression].take(decoding, -1, mode="clip"),
    )
    if quantization.per_antenna:
        # Integer bits have a highest SQNR of their own, and so need no ceiling.
        limits = (
            capacity[decompression] if quantization.quantizer.integer_bits else capacities.links
        )
        fixed = _on_antennas(quantization, whitened.channel, noise_root[decompression], limits)
        whitened = whitened.replace(fixed_bits=fixed)
    if utility.fair:
        whitened = _without_unheard_users(whitened, dead)
    return whitened, Scaling(
        decoding, decompression, amplitude[decoding], noise_root[decompression], unit, dead
    )


def _whitened_error(
    problem: Problem, whitener: Complex[Array, "L N N"]
) -> Float[Array, "L N N K"] | None:
    if problem.channel_error is None:
        return None
    given = jnp.asarray(problem.channel_error)
    hermitian = ((given + linalg.adjoint(given)) / 2).transpose(0, 2, 3, 1)
    return noise.error_after(whitener, hermitian) * problem.power[None, None, None]


def _received_nats(
    channel: Complex[Array, "L N M K"], error: Float[Array, "L N N K"] | None
) -> Float[Array, " L"]:
    """No beamformers give a BS's covariance a larger log-determinant."""
    most = noise.Noise() if error is None else noise.at_powers(error, jnp.ones_like(error[0, 0, 0]))
    by_station = linalg.materialize(most.whiten(channel).reshape(*channel.shape[:2], -1))
    nats = linalg.log_det(roots.covariance_root(by_station))
    return nats if most.root is None else nats + linalg.log_det(most.root)


def _ceiling_nats(
    channel: Complex[Array, "L N M K"],
    error: Float[Array, "L N N K"] | None,
    received_nats: Float[Array, " L"],
    outputs: int,
) -> Float[Array, " L"]:
    """A few outputs hold no more than all antennas, nor more than the total power in each."""
    if outputs < channel.shape[1]:
        power = linalg.squared(channel).sum((1, 2, 3))
        power += 0 if error is None else jnp.einsum("lnnk->l", error)
        received_nats = jnp.minimum(received_nats, outputs * jnp.log1p(power))
    return received_nats - outputs * math.log(linalg.by_precision(channel, 1e-8, 1e-4))


def _on_antennas(
    quantization: Quantization,
    channel: Complex[Array, "L N M K"],
    noise_root: Complex[Array, "L N N"],
    capacity_nats: Float[Array, " L"],
) -> FixedBits:
    """If not all antennas may be sent, those of the highest SNR are."""
    outputs = quantization.dimensions(channel.shape[1])
    heard = linalg.squared(linalg.contract("lpn,lnmk->lpmk", noise_root, channel)).sum((2, 3))
    sent = allocation.strongest(heard / linalg.squared(noise_root).sum(2), outputs)
    sqnr = allocation.equally(quantization, outputs, capacity_nats)
    return FixedBits(jnp.where(sent, sqnr[:, None], 0), noise_root)


def _without_unheard_users(problem: Whitened, dead: Bool[Array, " L"]) -> Whitened:
    """A user that no design can serve would make all designs equally bad for the others."""
    heard = (problem.channel != 0).any((1, 2)) & membership(problem).T & ~dead[:, None]
    return problem.replace(weights=jnp.where(heard.any(0), problem.weights, 0))


def _live_capacities(
    given: Capacities, compression: Compression
) -> tuple[Capacities, Bool[Array, " L"]]:
    """Lend each dead link the least load, which is taken away again at the end."""
    capacity, ceiling, total = given
    least = least_load(capacity)
    if not compression.achievable:
        # A link may need what others leave, so only the whole pool has a ceiling.
        ceiling = ceiling.sum()
    capacity = jnp.minimum(capacity, ceiling)
    if total is not None:
        capacity = jnp.minimum(capacity, total)
        total = jnp.clip(total, least * len(capacity), 2 * capacity.sum() + least * len(capacity))
    dead = compression.limited_sums(capacity) < least
    if compression.side_information:
        # Other links will then lose that much side information, at most.
        capacity -= least * dead.sum(dtype=capacity.dtype)
    return Capacities(jnp.maximum(capacity, least), given.ceiling, total), dead
