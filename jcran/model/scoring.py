"""The exact rates and loads of one drop's design, in bits, and whether it is feasible."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.checks import MATRIX_ROUNDING
from jcran.compute import linalg
from jcran.model import decoding_order, fronthaul, sending
from jcran.model.compressions.compression import Compression
from jcran.model.forwarding import Forwarded, forward
from jcran.model.quantization_errors import forward_with_errors
from jcran.model.receivers.receiver import Receiver, Reception
from jcran.model.reception import decode, resolvable
from jcran.model.utilities.utility import Utility
from jcran.model.whitened import Design, Whitened
from jcran.model.whitening import NATS_PER_BIT, Orders, Scaling, whiten
from jcran.problem import Problem, overlap
from jcran.solution import Evaluation

MOST_OVERLOAD_BITS = {"float64": 1e-5, "float32": 1e-2}  # what rounding may add to a load


class Score(NamedTuple):
    """In the whitened problem's order, with the signal and the receiver as the solvers see them."""

    rates: Float[Array, " K"]
    loads: Float[Array, " L"]
    bits: Float[Array, "L N"] | None
    forwarded: Forwarded
    reception: Reception


def score(problem: Whitened, design: Design) -> Score:
    forwarded = forward(problem, design, decorrelated=False)
    reception, rates = rates_of(problem, forwarded)
    if (outputs := forwarded.outputs) is None:
        loads = _in_bits(fronthaul.loads(problem, forwarded))
        return Score(rates, loads, None, forwarded, reception)
    rates = rates_of(problem, *forward_with_errors(problem, design))[1]
    bits = problem.compression.quantization.bits(outputs.sqnr)
    return Score(rates, 2 * bits.sum(-1), bits, forwarded, reception)


def rates_of(
    problem: Whitened, forwarded: Forwarded, coupling: Complex[Array, "LN LN"] | None = None
) -> tuple[Reception, Float[Array, " K"]]:
    """The rates are NaN, and so the drop fails, where rounding would falsify them."""
    reception = decode(problem, forwarded.signal, coupling)
    rates = _in_bits(reception.rates_nats)
    accurate = resolvable(forwarded.signal)
    if problem.error is not None:
        accurate &= forwarded.noise.resolvable()
    return reception, jnp.where(accurate, rates, jnp.nan)


def _in_bits(nats: Float[Array, " n"]) -> Float[Array, " n"]:
    """Rounding can leave a zero just below zero. Its derivative is right all the same."""
    return (nats - lax.stop_gradient(jnp.minimum(nats, 0))) / NATS_PER_BIT


def whiten_for_any_power(
    problem: Problem, orders: Orders, receiver: Receiver, compression: Compression
) -> tuple[Whitened, Scaling]:
    """For a given design, which may exceed a power limit, even a zero one. It is differentiable."""
    # The default orders are those of `solve`, which go by the power limits.
    _, scaling = whiten(lax.stop_gradient(problem), orders, receiver, compression)
    # Only one triangle of the noise is read, but its derivative must be Hermitian.
    skew = (problem.noise - linalg.adjoint(jnp.asarray(problem.noise))) / 2
    noise = problem.noise - (skew - lax.stop_gradient(skew))
    return whiten(
        problem.with_arrays(power=jnp.ones_like(problem.power), noise=noise),
        Orders(scaling.decoding_order, scaling.decompression_order),
        receiver,
        compression,
    )


def evaluate(
    problem: Problem, design: Design, orders: Orders, receiver: Receiver, compression: Compression
) -> Evaluation:
    whitened, scaling = whiten_for_any_power(problem, orders, receiver, compression)
    return evaluation_of(problem, design, whitened, scaling)[0]


def best_orders(
    problem: Problem,
    design: Design,
    orders: Orders,
    receiver: Receiver,
    compression: Compression,
    utility: Utility,
) -> Orders:
    """With the decoding order that is best for the utility, unless one is given.

    For a weighted sum rate that is the default one, by the weights.
    """
    if orders.decoding is not None or not (utility.fair and receiver.cancels):
        return orders
    problem, design = lax.stop_gradient((problem, design))
    whitened, scaling = whiten_for_any_power(problem, orders, receiver, compression)
    sent = _as_whitened(whitened, scaling, design)
    places = best_places(whitened.replace(utility=utility), sent)
    return orders._replace(decoding=scaling.decoding_order[places])


def best_places(problem: Whitened, design: Design) -> Int[Array, " K"]:
    """The whitened problem's users, in the order that is best for its utility."""
    if problem.compression.quantization.quantizer.scalar:
        forwarded, coupling = forward_with_errors(problem, design)
    else:
        forwarded, coupling = forward(problem, design, decorrelated=False), None
    return decoding_order.best(problem, forwarded.signal, coupling, problem.weights)


def _as_whitened(problem: Whitened, scaling: Scaling, design: Design) -> Design:
    """The part of the caller's design that can be sent, with each row at the SQNR of its bits."""
    quantization = problem.compression.quantization
    usable = quantization.usable_part(jnp.asarray(design.quantizers))
    sent = scaling.to_whitened(design._replace(quantizers=usable))
    return sending.at_least_bits(problem, sent) if quantization.quantizer.integer_bits else sent


def evaluation_of(
    problem: Problem, design: Design, whitened: Whitened, scaling: Scaling
) -> tuple[Evaluation, Score]:
    """`design` is in the caller's units, and the last two come from `whiten_for_any_power`."""
    quantization = whitened.compression.quantization
    scored = score(whitened, _as_whitened(whitened, scaling, design))
    power = linalg.squared(design.beamformers).sum((1, 2))
    allowed = (power <= problem.power * (1 + linalg.by_precision(power, 1e-6, 1e-4))).all()
    rates = jnp.where(is_valid(problem, whitened), scaling.by_user(scored.rates), jnp.nan)
    if quantization.constrained:
        allowed &= quantization.allows(jnp.asarray(design.quantizers))
    return Evaluation(
        rates=rates,
        fronthaul=scaling.by_station(scored.loads),
        power=power,
        feasible=allowed
        & within_links(problem, whitened.compression, scaling, scored.loads)
        & jnp.isfinite(rates).all(),
        decoding_order=scaling.decoding_order,
        decompression_order=scaling.decompression_order,
        bits=None if scored.bits is None else scaling.by_station(scored.bits),
    ), scored


def within_links(
    problem: Problem, compression: Compression, scaling: Scaling, loads: Float[Array, " L"]
) -> Bool[Array, ""]:
    excess = loads - problem.capacity[scaling.decompression_order]
    worst = compression.limited_sums(excess).max()
    if problem.total_capacity is not None:
        worst = jnp.maximum(worst, loads.sum() - problem.total_capacity)
    return jnp.isfinite(loads).all() & (worst <= MOST_OVERLOAD_BITS[loads.dtype.name])


def needs_disjoint_clusters(receiver: Receiver, compression: Compression, local: bool) -> bool:
    return receiver.cancels or compression.side_information or local


def is_valid(problem: Problem, whitened: Whitened, local: bool = False) -> Bool[Array, ""]:
    """The checks that could not be made beforehand if the values were traced."""
    valid = (problem.weights >= 0).all() & (problem.capacity >= 0).all()
    if problem.clusters is not None and problem.cluster_size is not None:
        sizes = problem.clusters.sum(1)
        valid &= sizes.max() <= problem.cluster_size
        if needs_disjoint_clusters(whitened.receiver, whitened.compression, local):
            valid &= ~overlap(problem.clusters)
    if problem.channel_error is not None:
        valid &= _semidefinite(lax.stop_gradient(jnp.asarray(problem.channel_error)))
    return jnp.asarray(valid)


def _semidefinite(matrices: Complex[Array, "L K N N"]) -> Bool[Array, ""]:
    """A little more lenient than the check of visible values, so that it passes all that did."""
    size = jnp.abs(matrices).max((-2, -1), keepdims=True)
    shift = 2 * matrices.shape[-1] * MATRIX_ROUNDING * linalg.identity_like(matrices)
    return jnp.isfinite(linalg.cholesky(matrices / jnp.where(size > 0, size, 1) + shift)).all()
