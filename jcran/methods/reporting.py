"""From a final design to the caller's `Solution`, with exact rates. An infeasible one fails."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jcran.methods.method import Goal
from jcran.model import scoring, sending
from jcran.model.whitened import Design, Whitened
from jcran.model.whitening import NATS_PER_BIT, Orders, Scaling
from jcran.problem import Problem
from jcran.solution import Solution, Status
from jcran.solvers import surrogate
from jcran.solvers.loop import branch
from jcran.solvers.search import working_set
from jcran.solvers.stopping import Outcome


class Final(NamedTuple):
    """What is reported, in bits, but still whitened and in the whitened problem's order."""

    design: Design
    rates: Float[Array, " K"]
    loads: Float[Array, " L"]
    prices: Float[Array, " L"]
    marginal_weights: Float[Array, " K"] | None = None
    bits: Float[Array, "L N"] | None = None


def quantized(problem: Problem, whitened: Whitened, scaling: Scaling, design: Design) -> Final:
    """Users who send nothing change no rate, load or price, so a working set may stand for all."""
    if whitened.compression.quantization.quantizer.scalar:  # which has been rounded already
        return _of_all_users(whitened, scaling, design)
    design = sending.as_sent(whitened, design)
    if not working_set.is_used(whitened):
        return _of_all_users(whitened, scaling, design)
    sends = (design.beamformers != 0).any((1, 2))

    def of_working_set() -> Final:
        users = working_set.most_active(whitened, sends)
        few = working_set.restricted(whitened, users)
        scored = scoring.score(few, design._replace(beamformers=design.beamformers[users]))
        rates = jnp.zeros_like(whitened.weights).at[users].set(scored.rates)
        prices = _prices(few, scored)
        return Final(design, rates, scored.loads, prices)

    fits = (sends.sum() <= working_set.size(whitened)) & ~scaling.dead.any()
    return lax.cond(fits, of_working_set, lambda: _of_all_users(whitened, scaling, design))


def _of_all_users(whitened: Whitened, scaling: Scaling, design: Design) -> Final:
    """Prices are read while dead links still carry their trace of signal; rates, without it."""
    assert design.quantizers is not None
    live = scoring.score(whitened, design)
    design = design._replace(
        quantizers=jnp.where(scaling.dead[:, None, None], 0, design.quantizers)
    )
    rates, loads, bits = branch(
        live.bits is not None or scaling.dead.any(),
        lambda: scoring.score(whitened, design)[:3],
        lambda: live[:3],
    )
    return Final(design, rates, loads, _prices(whitened, live), None, bits)


def _prices(problem: Whitened, scored: scoring.Score) -> Float[Array, " L"]:
    return surrogate.build_links(problem, scored.forwarded, scored.reception).prices


def of_outcome(
    problem: Problem,
    whitened: Whitened,
    scaling: Scaling,
    outcome: Outcome,
    final: Final,
    local: bool,
) -> Solution:
    feasible = (
        scoring.is_valid(problem, whitened, local)
        & jnp.isfinite(final.rates).all()
        & scoring.within_links(problem, whitened.compression, scaling, final.loads)
    )
    status = jnp.where(outcome.converged, Status.CONVERGED.value, Status.OUT_OF_ITERATIONS.value)
    beamformers, quantizers = scaling.to_physical(final.design)
    assert quantizers is not None
    rates = jnp.where(feasible, scaling.by_user(final.rates), jnp.nan)
    utility, history, marginal = whitened.utility, outcome.history, final.marginal_weights
    weights = jnp.asarray(problem.weights)
    objective = utility.of_rates(weights, rates)
    in_bits = scaling.weight_unit**utility.weight_degree / NATS_PER_BIT
    if history is not None:
        history = utility.objective(weights, history * in_bits)
    if history is not None and utility.fair:  # with a user that no design can serve
        left_out = (whitened.weights > 0).sum() < (weights > 0).sum()
        history = jnp.where(left_out, objective, history)
    return Solution(
        beamformers=beamformers,
        quantizers=whitened.compression.quantization.usable_part(quantizers),
        rates=rates,
        fronthaul=scaling.by_station(final.loads),
        prices=scaling.by_station(final.prices) * scaling.weight_unit,
        decoding_order=scaling.decoding_order,
        decompression_order=scaling.decompression_order,
        iterations=outcome.iterations,
        status=jnp.where(feasible, status, Status.FAILED.value).astype(jnp.int32),
        history=history,
        gap=None if outcome.gap_nats is None else outcome.gap_nats * in_bits,
        objective=objective,
        marginal_weights=None if marginal is None else scaling.by_user(marginal),
        bits=None if final.bits is None else scaling.by_station(final.bits),
    )


@partial(jax.jit, static_argnums=3, inline=True)
def of_design(problem: Problem, design: Design, orders: Orders, goal: Goal) -> Solution:
    """For a design in the caller's units. With a scalar quantizer, A becomes that of its bits."""
    receiver, compression, utility, local = goal
    orders = scoring.best_orders(problem, design, orders, receiver, compression, utility)
    whitened, scaling = scoring.whiten_for_any_power(problem, orders, receiver, compression)
    evaluation, scored = scoring.evaluation_of(problem, design, whitened, scaling)
    feasible = evaluation.feasible & scoring.is_valid(problem, whitened, local)
    rates, marginal = jnp.where(feasible, evaluation.rates, jnp.nan), None
    weights = jnp.asarray(problem.weights)
    if (outputs := scored.forwarded.outputs) is not None:
        rows = jnp.asarray(scaling.to_physical(design._replace(quantizers=outputs.rows)).quantizers)
        design = design._replace(quantizers=compression.quantization.usable_part(rows))
    assert design.quantizers is not None
    if utility.fair:
        marginal = utility.slopes(weights, rates, None)
        whitened = whitened.replace(weights=marginal[scaling.decoding_order] / scaling.weight_unit)
    return Solution(
        beamformers=design.beamformers,
        quantizers=design.quantizers,
        rates=rates,
        fronthaul=evaluation.fronthaul,
        prices=scaling.by_station(_prices(whitened, scored)) * scaling.weight_unit,
        decoding_order=scaling.decoding_order,
        decompression_order=scaling.decompression_order,
        iterations=jnp.int32(0),
        status=jnp.where(feasible, Status.CONVERGED.value, Status.FAILED.value).astype(jnp.int32),
        objective=utility.of_rates(weights, rates),
        marginal_weights=marginal,
        bits=evaluation.bits,
    )
