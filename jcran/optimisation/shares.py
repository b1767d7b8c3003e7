"""Sharing the time among designs of known rates, by a primal-dual interior-point method.

The unknowns z are the shares x, and the floor t of `LogForm`. Maximising the logarithm of the
equivalent rate less sum(x) makes the shares add up to 1, so the only constraints are signs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jcran.compute import linalg
from jcran.optimisation.utilities import Utility

_MOST_STEPS = 60
_TO_BOUNDARY = 0.995


class Sharing(NamedTuple):
    """`multipliers` are those of the users' rates, at any scale."""

    shares: Float[Array, " T"]
    multipliers: Float[Array, " K"]


class _State(NamedTuple):
    """The slacks are the users' rates above their floors, and then z. Each has a multiplier."""

    slack: Float[Array, " K+T+1"]
    multipliers: Float[Array, " K+T+1"]
    rough_multipliers: Float[Array, " K+T+1"]
    barrier: Float[Array, ""]
    error: Float[Array, ""]
    steps: Int[Array, ""]


def accuracy(like: Array) -> float:
    """How far the equivalent rate may stay below its optimum, as a share of it."""
    return linalg.by_precision(like, 1e-9, 1e-5)


def best_shares(
    utility: Utility,
    weights: Float[Array, " K"],
    rates: Float[Array, "T K"],
    rough_error: Float[Array, ""] | float,
) -> Sharing:
    """Every user with a weight must have a rate in some design.

    The multipliers are taken where the path is still `rough_error` from the optimum. For the
    minimum rate, those at its end would jump between a few users from one pool to the next.
    """
    assert utility.log_form is not None
    (designs, users), served = rates.shape, weights > 0
    of_users, of_floor = utility.log_form(weights)
    # In units of each user's rate under equal shares. A user of weight 0 gets a row of ones.
    unit = jnp.where(served, rates.mean(0), 1)
    floors = weights / unit
    rows = jnp.vstack([jnp.where(served[None], rates / unit[None], 1), -floors / floors.max()]).T
    own = jnp.concatenate([of_users, jnp.zeros(designs, rates.dtype), jnp.full(1, of_floor)])
    cost = jnp.ones(designs + 1, rates.dtype).at[-1].set(0)
    count, rounding = len(own), 64 * jnp.finfo(rates.dtype).eps

    def step(state: _State) -> _State:
        slack, multipliers = state.slack, state.multipliers
        central, stiffness = (own + state.barrier) / slack, multipliers / slack
        hessian = rows.T @ (stiffness[:users, None] * rows)
        hessian += jnp.diag(stiffness[users:] + rounding * jnp.diag(hessian))
        root = jnp.linalg.cholesky(hessian, symmetrize_input=False)
        gradient = central[:users] @ rows + central[users:] - cost
        move = jax.scipy.linalg.cho_solve((root, True), gradient)
        move = jnp.concatenate([rows @ move, move])
        dual_move = central - multipliers - stiffness * move
        lengths = [_length(slack, move), _length(multipliers, dual_move)]
        length = jnp.nan_to_num(jnp.minimum(*lengths))
        slack = jnp.where(length > 0, slack + lengths[0] * move, slack)
        multipliers = jnp.where(length > 0, multipliers + lengths[1] * dual_move, multipliers)
        error = jnp.abs(slack * multipliers - own).sum()
        return _State(
            slack,
            multipliers,
            jnp.where(state.error > rough_error, multipliers, state.rough_multipliers),
            jnp.minimum(state.barrier, jnp.maximum((1 - length) ** 2, 0.05) * error / count),
            jnp.where(length > 0, error, 0),
            state.steps + 1,
        )

    point = jnp.full(designs + 1, 1 / designs, rates.dtype).at[-1].set(0.5)
    slack, barrier = jnp.concatenate([rows @ point, point]), jnp.asarray(1 / count, rates.dtype)
    multipliers = (own + barrier) / slack
    state = lax.while_loop(
        lambda state: (state.error > accuracy(rates)) & (state.steps < _MOST_STEPS),
        step,
        _State(slack, multipliers, multipliers, barrier, barrier * jnp.inf, jnp.int32(0)),
    )
    shares = state.slack[users:-1]
    return Sharing(shares / shares.sum(), state.rough_multipliers[:users] / unit)


def _length(positive: Float[Array, " n"], move: Float[Array, " n"]) -> Float[Array, ""]:
    """The longest step, up to 1, that keeps all entries positive."""
    return _TO_BOUNDARY / jnp.maximum((-move / positive).max(), _TO_BOUNDARY)
