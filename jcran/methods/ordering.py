"""The search for SIC's decoding order under a fair utility.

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

from jcran.model.whitened import Whitened
from jcran.model.whitening import Scaling
from jcran.solution import Solution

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
