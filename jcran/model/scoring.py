"""The exact rates and loads of one drop's design, in bits, and whether it is feasible."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jcran.base.checks import MATRIX_ROUNDING
from jcran.compute import linalg
from jcran.model import common_errors, equivalent, fronthaul
from jcran.model.compressions.compression import Compression
from jcran.model.forwarding import Forwarded, Outputs, forward
from jcran.model.receivers.receiver import Receiver, Reception
from jcran.model.reception import receive, resolvable
from jcran.model.whitened import Design, Whitened
from jcran.model.whitening import NATS_PER_BIT, Orders, Scaling, whiten
from jcran.problem import Problem, overlap
from jcran.solution import Evaluation

MOST_OVERLOAD_BITS = {"float64": 1e-5, "float32": 1e-2}  # what rounding may add to a load


class Score(NamedTuple):
    """In the whitened problem's order, with the signal and the receiver as the solvers see them.

    With a scalar quantizer, the rates are for `raised`, whose rows hold each BS's noise rise.
    """

    rates: Float[Array, " K"]
    loads: Float[Array, " L"]
    bits: Float[Array, "L N"] | None
    raised: Outputs | None
    forwarded: Forwarded
    reception: Reception


def score(problem: Whitened, design: Design) -> Score:
    forwarded = forward(problem, design, tightened=False)
    reception, rates = rates_of(problem, forwarded)
    if (outputs := forwarded.outputs) is None:
        loads = _in_bits(fronthaul.loads(problem, forwarded))
        return Score(rates, loads, None, None, forwarded, reception)
    rise = common_errors.noise_rise(problem, design, forwarded, reception)
    raised = common_errors.raised(outputs, rise)
    design = design._replace(quantizers=raised.rows)
    rates = rates_of(problem, forward(problem, design, False, outputs.error_root))[1]
    bits = problem.compression.quantization.bits(outputs.sqnr)
    return Score(rates, 2 * bits.sum(-1), bits, raised, forwarded, reception)


def rates_of(problem: Whitened, forwarded: Forwarded) -> tuple[Reception, Float[Array, " K"]]:
    """The rates are NaN, and so the drop fails, where rounding would falsify them."""
    reception = receive(problem, forwarded.signal, refined=True)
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


@jax.default_matmul_precision("highest")
def evaluate(
    problem: Problem, design: Design, orders: Orders, receiver: Receiver, compression: Compression
) -> Evaluation:
    whitened, scaling = whiten_for_any_power(problem, orders, receiver, compression)
    return evaluation_of(problem, design, whitened, scaling)[0]


def evaluation_of(
    problem: Problem, design: Design, whitened: Whitened, scaling: Scaling
) -> tuple[Evaluation, Score]:
    """`design` is in the caller's units, and the last two come from `whiten_for_any_power`."""
    quantization = whitened.compression.quantization
    if quantization.quantizer.scalar:
        scored = score(whitened, equivalent.from_caller(problem, whitened, scaling, design))
    else:
        scored = score(whitened, scaling.to_whitened(design))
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
