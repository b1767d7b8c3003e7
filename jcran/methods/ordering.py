"""SIC's decoding order under a fair utility: the orders to design for, and a design's best one.

A weighted sum rate is highest if larger weights are decoded later. So each next order sorts the
users by their marginal weights, averaged over the orders so far: the latest alone would oscillate.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jcran.compute import linalg
from jcran.model import scoring
from jcran.model.whitened import Design, Whitened
from jcran.model.whitening import Scaling
from jcran.solution import Solution
from jcran.solvers.loop import select, when
from jcran.solvers.search.working_set import restricted
from jcran.solvers.stopping import Outcome, followed_by

Order = Int[Array, " K"]
Count = Int[Array, ""]

_ORDERS_TRIED = 5


class _State(NamedTuple):
    """`worth` adds up the marginal weights. The pass after the last try gives the `solution`."""

    tried: Count
    order: Order
    worth: Float[Array, " K"]
    best_order: Order
    best_value: Float[Array, ""]
    solution: Solution


def search(
    solve: Callable[[Order, Count], Solution], problem: Whitened, scaling: Scaling, effort: Count
) -> Solution:
    """Try each order with one ascent, and then spend the effort on the best.

    The first is that of the whitened problem, and an effort of 0 keeps it.
    """
    first, weights = scaling.decoding_order, scaling.by_user(problem.weights)
    solve = jax.jit(solve, inline=True)  # traced once, for both its shapes and the loop

    def try_order(state: _State) -> _State:
        last = state.tried == _ORDERS_TRIED
        found = solve(
            jnp.where(last, state.best_order, state.order),
            jnp.where(last, effort.astype(jnp.int32), 0),
        )
        assert found.marginal_weights is not None
        worth = state.worth + found.marginal_weights / found.marginal_weights.sum()
        order = state.order[jnp.argsort(worth[state.order], stable=True)]
        settled: Bool[Array, ""] = (order == state.order).all() & ~last
        value = problem.utility.equivalent_rate(weights, jnp.asarray(found.rates))
        better = value > state.best_value
        return _State(
            jnp.where(settled, _ORDERS_TRIED, state.tried + 1),
            order,
            worth,
            jnp.where(better, state.order, state.best_order),
            jnp.where(better, value, state.best_value),
            dataclasses.replace(found, iterations=state.solution.iterations + found.iterations),
        )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, first, jnp.int32(0)))
    tried = jnp.where(effort > 0, 0, jnp.int32(_ORDERS_TRIED))
    state = _State(tried, first, blank.rates, first, blank.objective, blank)
    return lax.while_loop(lambda state: state.tried <= _ORDERS_TRIED, try_order, state).solution


def permuted(problem: Whitened, scaling: Scaling, places: Order) -> tuple[Whitened, Scaling]:
    """With the users in another decoding order."""
    order, amplitude = scaling.decoding_order[places], scaling.amplitude[places]
    return restricted(problem, places), scaling._replace(decoding_order=order, amplitude=amplitude)


def in_best_order(
    problem: Whitened,
    score: Callable[[Order, Design], tuple[Design, Float[Array, ""]]],
    ascend: Callable[[Order, Design], Outcome] | None,
    tolerance: Float[Array, ""] | float,
    outcome: Outcome,
) -> Outcome:
    """Decode a design in the order that is best for it, and `ascend` there, while that gains.

    `score` gives the design as it is sent, and its objective.
    """
    unmoved = jnp.arange(len(problem.weights), dtype=jnp.int32)
    margin = 1 + jnp.maximum(tolerance, linalg.by_precision(problem.weights, 1e-9, 1e-5))

    def improve(state: tuple[Outcome, Outcome, Array]) -> tuple[Outcome, Outcome, Array]:
        best, trial, _ = state
        places = jnp.asarray(trial.places)
        sent, objective = score(places, trial.design)
        trial = trial._replace(objective=objective)
        kept = jnp.isneginf(best.objective) | (objective > margin * best.objective)
        best = select(kept, trial, best._replace(iterations=trial.iterations))
        moves = scoring.best_places(restricted(problem, places), sent)
        moved = kept & (objective > 0) & (moves != unmoved).any()
        places, rates, multipliers, beamformers = jax.tree.map(
            lambda by_user: by_user[moves],
            (places, trial.rates_nats, trial.multipliers, trial.design.beamformers),
        )
        design = trial.design._replace(beamformers=beamformers)
        trial = trial._replace(
            design=design, places=places, rates_nats=rates, multipliers=multipliers
        )

        def ascended(trial: Outcome) -> Outcome:
            assert ascend is not None
            return followed_by(trial, ascend(places, trial.design)._replace(places=places))

        return best, trial if ascend is None else when(moved, ascended, trial), moved

    first = outcome._replace(places=unmoved, objective=jnp.array(-jnp.inf, problem.weights.dtype))
    return lax.while_loop(lambda state: state[2], improve, (first, first, jnp.array(True)))[0]
