"""Time sharing by column generation, with any method.

The pool begins with the method's one design for the utility, which the schedule never falls below.
Each later round asks the method for the highest weighted sum rate, at the marginal weights of the
schedule so far. That design takes the place of the least used, and the time is shared anew.
The early rounds only fill the pool, with the weights of a proportional-fair scheduler.

For `min` the weights are multipliers from some way before the end of the central path, where they
change less between rounds. A method that exchanges users goes on from the designs in use, in turn.
While the gap is wide, designs are rough and short. When rounds gain nothing, every other one starts
afresh, at weights moved at random.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jcran.base.checks import Tensor
from jcran.base.schema import STATIC, pytree
from jcran.compute import linalg
from jcran.compute.indexing import set_at
from jcran.compute.loops import select
from jcran.methods import reporting
from jcran.methods.method import Given, Options
from jcran.methods.stages import orders_for
from jcran.model.whitened import Design
from jcran.model.whitening import Model, Orders, whiten
from jcran.optimisation import shares
from jcran.optimisation.ascent import Stopping, record
from jcran.problem import Problem
from jcran.solution import Schedule, Solution, Status
from jcran.solvers.search.moves import uniform

DESIGNS, GAP = 96, 1e-3

_DESIGNS_A_USER = 8
_FILLING_SHARE = 1 / 3  # of the pool
_HEAD_START = 0.3  # of the first design's mean rate
_ROUNDS_A_GAP = 8
# While the gap is wide, neither a design nor its weights need be exact.
_TOLERANCE_A_GAP, _ROUGHEST_TOLERANCE = 0.02, 1e-3
_ERROR_A_GAP, _LARGEST_ERROR = 0.3, 0.1
# While quick designs gain this much, more of them do more than a longer search for each.
_AMPLE_GAIN, _QUICK_ITERATIONS = 0.01, 24

_jit = partial(jax.jit, inline=True)


@pytree
class Limits:
    """The most designs in the pool, the most rounds, and the gap that ends them sooner.

    `history` is a blank array with room for every round, or None.
    """

    designs: int = dataclasses.field(metadata=STATIC)
    rounds: Int[Array, ""] | int
    gap: Float[Array, ""] | float
    history: Float[Array, " rounds"] | None = None

    def pool_size(self, users: int) -> int:
        """The designs to keep. An optimum needs one for each user, and few more can cycle."""
        return min(self.designs, _DESIGNS_A_USER * users)


def default_rounds(users: int) -> int:
    """The most rounds: fewer among many users, where they cost more and late ones gain less."""
    return min(max(66_000 // users, 64), 200)


class _State(NamedTuple):
    """
    Attributes:
        weights: The problem's, with 0 for a user that no design can serve.
        marginal: The weights of the next design.
        worth: Minimum of marginal . R over the rates R whose equivalent rate is 1.
        value: The equivalent rate.
        parent_round: When each design last served as a start, or else was made.
        quick: Mask of the designs that were cut short on purpose.
        gains: By what share each of the last designs beat the schedule, at its marginal weights.
        stalls: The rounds since one raised the utility.
    """

    pool: Solution
    shares: Float[Array, " T"]
    weights: Float[Array, " K"]
    marginal: Float[Array, " K"]
    worth: Float[Array, ""]
    value: Float[Array, ""]
    parent_round: Int[Array, " T"]
    quick: Bool[Array, " T"]
    gains: Float[Array, " n"]
    stalls: Int[Array, ""]
    rounds: Int[Array, ""]
    iterations: Int[Array, ""]
    done: Bool[Array, ""]
    history: Float[Array, " rounds"] | None


def schedule(problem: Problem, given: Given, options: Options, limits: Limits) -> Schedule:
    """Share the time of one drop. The method must have been prepared for the weighted sum rate."""
    method, model, stopping = options.method, options.model, options.stopping._replace(history=None)

    def design(weights: Any, given: Given, tolerance: Any, limit: Any) -> Solution:
        own = options.for_sum_rate().replace(stopping=Stopping(limit, tolerance))
        found = method.solve(problem.with_arrays(weights=weights), given, own)
        return dataclasses.replace(found, gap=None, marginal_weights=weights)

    if not model.utility.fair:
        one = design(problem.weights, given, stopping.tolerance, stopping.max_iterations)
        return _alone(one, limits)

    # `solve` refuses a method that needs a gradient which the utility lacks.
    of_one = (
        options.for_sum_rate() if method.needs_gradient and not model.utility.smooth else options
    )
    one = method.solve(problem, given, of_one.replace(stopping=stopping))
    one = _for_pool(one, problem.weights)
    first, known = one, jnp.int32(1)
    if given.start is not None:
        orders = orders_for(problem, given, model)
        start = _for_pool(
            reporting.of_design(problem, model, given.start, orders, options.local), problem.weights
        )
        has_room = jnp.minimum(limits.rounds, limits.designs) > 1
        takes_start = has_room & (start.status != Status.FAILED.value)
        first, known = select(takes_start, start, one), known + takes_start

    def run_round(state: _State) -> _State:
        parent, weights, suggestion, tolerance = _request(state, stopping.tolerance)
        is_known, new = state.rounds < known, select(state.rounds == 0, first, one)
        # The last rounds give the gap that is reported, so none of them is quick.
        quick = (state.gains[0] > _AMPLE_GAIN) & (state.rounds + _ROUNDS_A_GAP < limits.rounds)
        quick &= (
            ~is_known & (stopping.max_iterations > _QUICK_ITERATIONS) & (options.effort is not None)
        )
        if not (method.on_host and is_known):
            limit = jnp.where(
                is_known, 0, jnp.where(quick, _QUICK_ITERATIONS, stopping.max_iterations)
            )
            own = Given(given.orders, suggestion=suggestion, statistics=given.statistics)
            made = design(weights, own, tolerance, limit)
            new = select(is_known, new, made)
        return _with_design(model, problem.weights, state, parent, new, is_known, quick, limits)

    loop: Callable = _while_on_host if method.on_host else lax.while_loop
    state = loop(lambda state: ~state.done, run_round, _empty(model, problem, one, limits))
    return _finished(model, problem.weights, state, one, limits)


def _for_pool(design: Solution, weights: Float[Tensor, " K"]) -> Solution:
    """A fair design as one for the weighted sum rate at its marginal weights."""
    marginal = weights if design.marginal_weights is None else design.marginal_weights
    objective = (marginal * design.rates).sum()
    return dataclasses.replace(design, gap=None, marginal_weights=marginal, objective=objective)


def _while_on_host(goes_on: Callable, step: Callable, state: _State) -> _State:
    while goes_on(state):
        state = step(state)
    return state


def _alone(design: Solution, limits: Limits) -> Schedule:
    """A schedule of one design, which is all that a weighted sum rate needs."""
    assert design.objective is not None
    return Schedule(
        shares=jnp.ones(1, design.rates.dtype),
        designs=jax.tree.map(lambda leaf: leaf[None], design),
        rates=design.rates,
        objective=design.objective,
        gap=0 * design.objective,
        rounds=jnp.int32(1),
        iterations=design.iterations,
        status=design.status,
        history=record(limits.history, jnp.int32(0), jnp.asarray(design.objective)),
    )


@_jit
def _empty(model: Model, problem: Problem, design: Solution, limits: Limits) -> _State:
    """The state before the first round, with room for designs like this one."""
    whitened, scaling = whiten(problem, model, Orders())
    weights = jnp.where(scaling.by_user(whitened.weights) > 0, problem.weights, 0)
    size, real, zero = limits.pool_size(len(weights)), weights.dtype, jnp.int32(0)
    return _State(
        pool=jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), design),
        shares=jnp.zeros(size, real),
        weights=weights,
        marginal=weights,
        worth=jnp.zeros((), real),
        value=jnp.zeros((), real),
        parent_round=jnp.zeros(size, jnp.int32),
        quick=jnp.zeros(size, bool),
        gains=jnp.full(_ROUNDS_A_GAP, jnp.inf, real),
        stalls=zero,
        rounds=zero,
        iterations=zero,
        done=zero > 0,
        history=limits.history,
    )


def _in_use(state: _State) -> Bool[Array, " T"]:
    return state.shares > 1e-3 * state.shares.max()


def _is_filling(state: _State) -> Bool[Array, ""]:
    return state.rounds < max(int(_FILLING_SHARE * len(state.shares)), 1)


@_jit
def _request(
    state: _State, tolerance: Float[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, " K"], Design, Float[Array, ""]]:
    """The parent's place, and the next design's weights, start and tolerance.

    The designs in use take turns as the parent. Every other round of a stall starts afresh and at
    perturbed weights, since a method without a start would only repeat itself.
    """
    in_use = _in_use(state)
    parent = jnp.where(in_use, state.parent_round, state.rounds + 1).argmin().astype(jnp.int32)
    perturb_weights = (state.stalls > 0) & (state.stalls % 2 == 0)
    draws = uniform(state.rounds, 1, len(state.weights))[0].astype(state.weights.dtype)
    weights = state.marginal * jnp.where(perturb_weights, jnp.exp(draws - 0.5), 1)
    afresh = perturb_weights | _is_filling(state)
    start = Design(
        jnp.where(afresh, 0, state.pool.beamformers[parent]),
        jnp.asarray(state.pool.quantizers[parent]),
    )
    rough = jnp.minimum(_TOLERANCE_A_GAP * state.gains.max(), _ROUGHEST_TOLERANCE)
    return jnp.where(afresh, len(in_use), parent), weights, start, jnp.maximum(tolerance, rough)


@_jit
def _with_design(
    model: Model,
    given_weights: Float[Array, " K"],
    state: _State,
    parent: Int[Array, ""],
    design: Solution,
    is_known: Bool[Array, ""],
    quick: Bool[Array, ""],
    limits: Limits,
) -> _State:
    """Add a design and share the time anew, unless the utility would fall. A failed one stays.

    One that `is_known` beforehand was not made for the marginal weights, and so bounds no gap.
    """
    utility, weights, size = model.utility, state.weights, len(state.shares)
    failed, rounds = design.status == Status.FAILED.value, state.rounds + 1
    place = jnp.where(state.rounds < size, state.rounds, state.shares.argmin())
    rates = jnp.asarray(state.pool.rates).at[place].set(design.rates)

    gain = state.marginal @ design.rates / (state.worth * state.value) - 1
    gain = jnp.where(is_known | jnp.isnan(gain), jnp.inf, jnp.maximum(gain, 0))
    gain = jnp.where(weights.any(), gain, 0)
    gains = jnp.roll(state.gains, 1).at[0].set(gain)

    # A trace of rate keeps the utility finite while some user has none.
    trace = (
        linalg.by_precision(rates, 1e-12, 1e-7) * rates.max() + jnp.finfo(rates.dtype).tiny ** 0.5
    )
    padded = rates + jnp.where(jnp.arange(size) < rounds, trace, 0)[:, None]
    error = jnp.minimum(_ERROR_A_GAP * gains.max(), _LARGEST_ERROR)
    sharing = shares.best_shares(utility, weights, padded, error)
    shared = sharing.shares @ padded
    value = utility.equivalent_rate(weights, shared)

    sent = (_HEAD_START * rates[0].mean() + trace + rates.sum(0)) / rounds
    filling = _is_filling(state._replace(rounds=rounds))
    point, multipliers = select(filling, (sent, weights / sent), (shared, sharing.multipliers))
    marginal = utility.slopes(weights, point, multipliers)
    worth = jax.grad(partial(utility.objective, weights))(utility.equivalent_rate(weights, point))

    margin = 2 * shares.accuracy(value)
    kept = failed | (state.rounds < size) | (value >= (1 - margin) * state.value)
    place = jnp.where(kept, place, size)
    used = jnp.where(jnp.arange(size) < rounds, sharing.shares, 0)
    new = state._replace(shares=used / used.sum(), marginal=marginal, worth=worth, value=value)
    if state.history is not None:
        objective = utility.of_rates(given_weights, new.shares @ rates)
        later = jnp.arange(len(state.history)) >= state.rounds
        new = new._replace(history=jnp.where(later, objective, state.history))
    rose = kept & (gain > limits.gap)
    return select(kept, new, state)._replace(
        pool=jax.tree.map(lambda leaves, leaf: set_at(leaves, place, leaf), state.pool, design),
        parent_round=state.parent_round.at[jnp.stack([parent, place])].set(rounds, mode="drop"),
        quick=state.quick.at[place].set(quick, mode="drop"),
        gains=gains,
        stalls=jnp.where(rose, 0, state.stalls + 1),
        rounds=rounds,
        iterations=state.iterations + design.iterations,
        done=failed | (rounds >= limits.rounds) | (gains.max() <= limits.gap),
    )


@_jit
def _finished(
    model: Model, given_weights: Float[Array, " K"], state: _State, one: Solution, limits: Limits
) -> Schedule:
    """The schedule. Places that were never filled repeat the first design, with no share.

    Where rounding in the shares has left the schedule below `one` design, that takes all the time.
    """
    places = jnp.arange(len(state.shares))
    filled = places < state.rounds
    pool = jax.tree.map(lambda leaf: leaf[jnp.where(filled, places, 0)], state.pool)
    value = partial(model.utility.equivalent_rate, state.weights)
    below = value(state.shares @ pool.rates) < value(jnp.asarray(one.rates))
    place = jnp.where(below, state.shares.argmin(), len(places))
    pool = jax.tree.map(lambda leaves, leaf: set_at(leaves, place, leaf), pool, one)
    state = state._replace(shares=jnp.where(below, places == place, state.shares))
    rates, gap = state.shares @ pool.rates, state.gains.max()
    cut_short = (
        _in_use(state)
        & ~state.quick.at[place].set(False, mode="drop")
        & (pool.status != Status.CONVERGED.value)
    )
    status = jnp.where(
        (gap <= limits.gap) & ~cut_short.any(),
        Status.CONVERGED.value,
        Status.OUT_OF_ITERATIONS.value,
    )
    failed = (pool.status == Status.FAILED.value).any()
    return Schedule(
        shares=state.shares,
        designs=pool,
        rates=rates,
        objective=model.utility.of_rates(given_weights, rates),
        gap=jnp.where(failed, jnp.nan, gap),
        rounds=state.rounds,
        iterations=state.iterations,
        status=jnp.where(failed, Status.FAILED.value, status).astype(jnp.int32),
        history=state.history,
    )
