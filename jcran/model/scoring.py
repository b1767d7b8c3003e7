"""The exact rates and loads of one drop's design, in bits, and whether it is feasible."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jcran.base.checks import MATRIX_ROUNDING, Tensor
from jcran.compute import linalg
from jcran.model import decoding_order
from jcran.model.fronthaul.scalar import at_least_bits
from jcran.model.receivers.receiver import Reception
from jcran.model.reception import decode, resolvable
from jcran.model.whitened import Design, Forwarded, Whitened, mean_power
from jcran.model.whitening import NATS_PER_BIT, Model, Orders, Scaling, whiten_for_any_power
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
    fronthaul, forwarded = problem.fronthaul, problem.forward(design, decorrelated=False)
    reception, rates = rates_of(problem, forwarded)
    if (bits := fronthaul.bits(forwarded)) is None:
        loads = _in_bits(fronthaul.loads(problem, forwarded))
        return Score(rates, loads, None, forwarded, reception)
    rates = rates_of(problem, fronthaul.forward_exactly(problem, design))[1]
    return Score(rates, 2 * bits.sum(-1), bits, forwarded, reception)


def rates_of(problem: Whitened, forwarded: Forwarded) -> tuple[Reception, Float[Array, " K"]]:
    """The rates in bits. They are NaN, and so the drop fails, where rounding would falsify them."""
    reception = decode(problem, forwarded.signal, forwarded.coupling)
    accurate = resolvable(forwarded.signal) & forwarded.noise.resolvable()
    return reception, jnp.where(accurate, _in_bits(reception.rates_nats), jnp.nan)


def _in_bits(nats: Float[Array, " n"]) -> Float[Array, " n"]:
    """Convert to bits, and lift a value that rounding left below zero, keeping its derivative."""
    return (nats - lax.stop_gradient(jnp.minimum(nats, 0))) / NATS_PER_BIT


def evaluate(problem: Problem, model: Model, design: Design, orders: Orders) -> Evaluation:
    return evaluation_of(problem, model, design, *whiten_for_any_power(problem, model, orders))[0]


def best_orders(problem: Problem, model: Model, design: Design, orders: Orders) -> Orders:
    """The orders, with the decoding order that is best for the utility unless one is given.

    For a weighted sum rate that is the default one, by the weights.
    """
    if orders.decoding is not None or not (model.utility.fair and model.receiver.cancels):
        return orders
    problem, design = lax.stop_gradient((problem, design))
    whitened, scaling = whiten_for_any_power(problem, model, orders)
    sent = _as_whitened(whitened, scaling, design)
    places = decoding_order.best(whitened.replace(utility=model.utility), sent)
    return orders._replace(decoding=scaling.decoding_order[places])


def _as_whitened(problem: Whitened, scaling: Scaling, design: Design) -> Design:
    """The part of the caller's design that can be sent, with each row at the SQNR of its bits."""
    quantization = problem.fronthaul.quantization
    usable = quantization.usable_part(jnp.asarray(design.quantizers))
    sent = scaling.to_whitened(design._replace(quantizers=usable))
    return problem.each(at_least_bits, sent) if quantization.quantizer.integer_bits else sent


def evaluation_of(
    problem: Problem, model: Model, design: Design, whitened: Whitened, scaling: Scaling
) -> tuple[Evaluation, Score]:
    """Score a design in the caller's units, given what `whiten_for_any_power` returns.

    The second result is for each subband.
    """
    quantization = model.quantization
    scored = whitened.each(score, _as_whitened(whitened, scaling, design))
    power, loads = mean_power(design.beamformers), whitened.mean(scored.loads)
    allowed = within_powers(power, problem.power)
    rates = scaling.by_user(whitened.mean(scored.rates))
    rates = jnp.where(is_valid(problem, model), rates, jnp.nan)
    if quantization.constrained:
        allowed &= quantization.allows(jnp.asarray(design.quantizers))
    return Evaluation(
        rates=rates,
        fronthaul=scaling.by_station(loads),
        power=power,
        feasible=allowed & within_links(problem, whitened, loads) & jnp.isfinite(rates).all(),
        decoding_order=scaling.decoding_order,
        decompression_order=scaling.decompression_order,
        bits=None if scored.bits is None else scaling.by_station(scored.bits, -2),
    ), scored


def within_powers(power: Float[Array, " n"], limits: Float[Tensor, " n"]) -> Bool[Array, ""]:
    return (power <= limits * (1 + linalg.by_precision(power, 1e-6, 1e-4))).all()


def within_links(
    problem: Problem, whitened: Whitened, loads: Float[Array, " L"]
) -> Bool[Array, ""]:
    excess = loads - whitened.fronthaul.capacities.given_bits
    worst = whitened.fronthaul.compression.limited_sums(excess).max()
    if problem.total_capacity is not None:
        worst = jnp.maximum(worst, loads.sum() - problem.total_capacity)
    return jnp.isfinite(loads).all() & (worst <= MOST_OVERLOAD_BITS[loads.dtype.name])


def is_valid(problem: Problem, model: Model, local: bool = False) -> Bool[Array, ""]:
    """Whether the problem passes the checks that cannot be made beforehand on traced values."""
    valid = (problem.weights >= 0).all() & (problem.capacity >= 0).all()
    if problem.clusters is not None and problem.cluster_size is not None:
        sizes = problem.clusters.sum(1)
        valid &= sizes.max() <= problem.cluster_size
        if model.needs_disjoint_clusters(local):
            valid &= ~overlap(problem.clusters)
    if problem.channel_error is not None:
        valid &= _semidefinite(lax.stop_gradient(jnp.asarray(problem.channel_error)))
    return jnp.asarray(valid)


def _semidefinite(matrices: Complex[Array, "L K N N"]) -> Bool[Array, ""]:
    """Whether all are semidefinite, a little more leniently than the check of visible values."""
    size = jnp.abs(matrices).max((-2, -1), keepdims=True)
    shift = 2 * matrices.shape[-1] * MATRIX_ROUNDING * linalg.identity_like(matrices)
    return jnp.isfinite(linalg.cholesky(matrices / jnp.where(size > 0, size, 1) + shift)).all()
