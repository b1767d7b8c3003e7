"""The last stage: a design's exact rates and loads, as the caller's `Solution`."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jcran.compute.loops import select
from jcran.methods.method import Options
from jcran.model import scoring
from jcran.model.whitened import Design, Whitened
from jcran.model.whitening import NATS_PER_BIT, Model, Orders, Scaling, whiten_for_any_power
from jcran.optimisation.ascent import Outcome
from jcran.problem import Problem
from jcran.solution import Solution, status_of
from jcran.solvers import surrogate, working_set


class Scored(NamedTuple):
    """What is reported, in bits, but still whitened, in that problem's order, and by subband."""

    design: Design
    rates: Float[Array, "*F K"]
    loads: Float[Array, "*F L"]
    prices: Float[Array, "*F L"]
    marginal_weights: Float[Array, " K"] | None = None
    bits: Float[Array, "*F L N"] | None = None


def scored(problem: Whitened, design: Design) -> Scored:
    if problem.fronthaul.is_scalar:  # which has been rounded already
        return problem.each(_of_all_users, design)
    return problem.each(_of_senders, problem.fronthaul.as_sent(problem, design))


def _of_senders(problem: Whitened, design: Design) -> Scored:
    """Score a design. Users who send nothing change no result, so a working set may do for all."""
    if not working_set.is_used(problem):
        return _of_all_users(problem, design)
    sends = (design.beamformers != 0).any((1, 2))

    def of_working_set() -> Scored:
        users = working_set.most_active(problem, sends)
        few = problem.of_users(users)
        score = scoring.score(few, design._replace(beamformers=design.beamformers[users]))
        rates = jnp.zeros_like(problem.weights).at[users].set(score.rates)
        return Scored(design, rates, score.loads, _prices(few, score))

    fits = (sends.sum() <= working_set.size(problem)) & ~problem.fronthaul.capacities.dead.any()
    return lax.cond(fits, of_working_set, lambda: _of_all_users(problem, design))


def _of_all_users(problem: Whitened, design: Design) -> Scored:
    """Read the prices while dead links still carry their trace of signal, and the rates without.

    Both are passes of one loop, so that the scoring is compiled once.
    """
    dead, bits = problem.fronthaul.capacities.dead, None
    sent = design._replace(quantizers=jnp.where(dead[:, None, None], 0, design.quantizers))

    def one_pass(index: Int[Array, ""], before: Scored) -> Scored:
        score = scoring.score(problem, select(index == 0, design, sent))
        prices = jnp.where(index == 0, _prices(problem, score), before.prices)
        return Scored(sent, score.rates, score.loads, prices, None, score.bits)

    by_link = jnp.zeros_like(problem.fronthaul.capacities.links)
    if problem.fronthaul.is_scalar:
        bits = jnp.zeros(design.quantizers.shape[:2], by_link.dtype)
    blank = Scored(sent, problem.weights, by_link, by_link, None, bits)
    return lax.fori_loop(jnp.int32(0), 1 + dead.any().astype(jnp.int32), one_pass, blank)


def _prices(problem: Whitened, score: scoring.Score) -> Float[Array, " L"]:
    return surrogate.build_links(problem, score.forwarded, score.reception).prices


def of_outcome(
    problem: Problem,
    whitened: Whitened,
    scaling: Scaling,
    outcome: Outcome,
    final: Scored,
    options: Options,
) -> Solution:
    """Restore the caller's units and orders. A design that is not feasible fails."""
    loads = whitened.mean(final.loads)
    feasible = (
        scoring.is_valid(problem, options.model, options.local)
        & jnp.isfinite(final.rates).all()
        & scoring.within_links(problem, whitened, loads)
    )
    beamformers, quantizers = scaling.to_physical(final.design)
    rates = jnp.where(feasible, scaling.by_user(whitened.mean(final.rates)), jnp.nan)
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
        quantizers=whitened.fronthaul.quantization.usable_part(quantizers),
        rates=rates,
        fronthaul=scaling.by_station(loads),
        prices=_in_given_units(whitened, scaling, final.prices, final.loads),
        decoding_order=scaling.decoding_order,
        decompression_order=scaling.decompression_order,
        iterations=outcome.iterations,
        status=status_of(feasible, outcome.converged),
        history=history,
        gap=None if outcome.gap_nats is None else outcome.gap_nats * in_bits,
        objective=objective,
        marginal_weights=None if marginal is None else scaling.by_user(marginal),
        bits=None if final.bits is None else scaling.by_station(final.bits, -2),
        **_by_subband(problem, scaling, jnp.where(feasible, final.rates, jnp.nan), final.loads),
    )


def _in_given_units(
    problem: Whitened, scaling: Scaling, prices: Float[Array, "*F L"], loads: Float[Array, "*F L"]
) -> Float[Array, " L"]:
    return scaling.by_station(problem.link_prices(prices, loads)) * scaling.weight_unit


def _by_subband(
    problem: Problem, scaling: Scaling, rates: Float[Array, "*F K"], loads: Float[Array, "*F L"]
) -> dict[str, Array]:
    if not problem.wideband:
        return {}
    return {"subband_rates": scaling.by_user(rates), "subband_fronthaul": scaling.by_station(loads)}


@partial(jax.jit, static_argnums=4, inline=True)
def of_design(
    problem: Problem, model: Model, design: Design, orders: Orders, local: bool = False
) -> Solution:
    """Score a design in the caller's units. With scalar quantizers, A becomes that of its bits."""
    utility = model.utility
    orders = scoring.best_orders(problem, model, design, orders)
    whitened, scaling = whiten_for_any_power(problem, model, orders)
    evaluation, score = scoring.evaluation_of(problem, model, design, whitened, scaling)
    feasible = evaluation.feasible & scoring.is_valid(problem, model, local)
    rates, marginal = jnp.where(feasible, evaluation.rates, jnp.nan), None
    weights = jnp.asarray(problem.weights)
    if (outputs := score.forwarded.outputs) is not None:
        rows = scaling.to_physical(design._replace(quantizers=outputs.rows)).quantizers
        design = design._replace(quantizers=model.quantization.usable_part(rows))
    if utility.fair:
        marginal = utility.slopes(weights, rates, None)
        whitened = whitened.replace(weights=marginal[scaling.decoding_order] / scaling.weight_unit)
    return Solution(
        beamformers=design.beamformers,
        quantizers=design.quantizers,
        rates=rates,
        fronthaul=evaluation.fronthaul,
        prices=_in_given_units(whitened, scaling, whitened.each(_prices, score), score.loads),
        decoding_order=scaling.decoding_order,
        decompression_order=scaling.decompression_order,
        iterations=jnp.int32(0),
        status=status_of(feasible, jnp.array(True)),
        objective=utility.of_rates(weights, rates),
        marginal_weights=marginal,
        bits=evaluation.bits,
        **_by_subband(problem, scaling, jnp.where(feasible, score.rates, jnp.nan), score.loads),
    )
