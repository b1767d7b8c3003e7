"""The log-barrier interior-point method, in the multipliers of a convex problem's constraints.

Let g be the dual function, whose gradient is minus the constraints' slack. For a falling barrier
weight t, Newton's method maximises

    g(multipliers) + t sum_r ln(multiplier_r)

and so follows the central path, on which multiplier * slack = t. The caller gives g with the primal
point that attains it, so a Newton step is one solve in as many unknowns as there are constraints.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jcran.compute.loops import select

_PATH_FACTOR = 0.01  # of the barrier weight, from one centring to the next
_REACH = 30.0  # no multiplier changes by a larger factor in one step, so all stay positive


class PathPoint(NamedTuple):
    """Where on the central path to start: the warm start that one solve hands to the next."""

    multipliers: Float[Array, " R"]
    barrier: Float[Array, ""]


class Accuracy(NamedTuple):
    """The barrier weight and the squared Newton decrement to stop at, and the most steps."""

    barrier: Float[Array, ""]
    decrement: Float[Array, ""]
    max_steps: int


class Result(NamedTuple):
    point: Any
    warm_start: PathPoint
    newton_steps: Int[Array, ""]


class Dual(NamedTuple):
    """The dual function at some multipliers, without their barrier, and the point that attains it.

    `slack` is minus its gradient, and `curvature` minus its Hessian. `size` is that of the terms
    that were added up in `value`.
    """

    point: Any
    value: Float[Array, ""]
    size: Float[Array, ""]
    slack: Float[Array, " R"]
    curvature: Float[Array, "R R"]


class _State(NamedTuple):
    result: Result
    base: Float[Array, " R"]
    value: Float[Array, ""]
    direction: Float[Array, " R"]
    done: Bool[Array, ""]


def follow_path(
    dual_at: Callable[[Float[Array, " R"], Float[Array, ""]], Dual],
    like: Any,
    pinned: Bool[Array, " R"],
    start: PathPoint,
    wanted: Accuracy,
    own_weights: Float[Array, " R"] | float = 0.0,
) -> Result:
    """Follow the central path from `start` to the `wanted` accuracy.

    `like` has the shapes of a point. A `pinned` multiplier stays as it starts. `own_weights` add
    to the barrier's weight on each row, for an objective that holds the logarithm of its slack.
    """
    final_barrier, accuracy, max_steps = wanted
    rounding = 64 * jnp.finfo(start.multipliers.dtype).eps

    def advance(state: _State) -> _State:
        multipliers, barrier = state.result.warm_start
        dual = dual_at(multipliers, barrier)
        value = dual.value + ((barrier + own_weights) * jnp.log(multipliers)).sum()

        def newton(barrier: Array) -> tuple[Array, Array]:
            central = (barrier + own_weights) / multipliers
            gradient = jnp.where(pinned, 0, central - dual.slack)
            return gradient, jnp.maximum(dual.slack, 0.1 * central) / multipliers

        gradient, damping = newton(barrier)
        hessian = jnp.where(pinned[:, None] | pinned[None], 0, dual.curvature)
        hessian += jnp.diag(damping + rounding * jnp.diag(hessian))
        lower = jnp.maximum(barrier * _PATH_FACTOR, final_barrier)
        gradients = jnp.stack([gradient, newton(lower)[0]], 1)
        directions = jax.scipy.linalg.cho_solve(
            (jnp.linalg.cholesky(hessian, symmetrize_input=False), True), gradients
        )
        decrement = directions[:, 0] @ gradient

        rose = value >= state.value - rounding * dual.size
        descend = rose & (barrier > final_barrier) & (decrement <= len(pinned) * barrier + accuracy)
        direction = jnp.where(descend, directions[:, 1], directions[:, 0])
        direction = jnp.where(rose, direction, state.direction / 4)
        base = jnp.where(rose, multipliers, state.base)
        trial = jnp.clip(base + direction, base / _REACH, base * _REACH)
        direction *= jnp.minimum(1, _REACH / (jnp.abs(direction) / base).max())
        result = Result(
            select(rose, dual.point, state.result.point),
            PathPoint(trial, jnp.where(descend, lower, barrier)),
            state.result.newton_steps + 1,
        )
        done = rose & (barrier <= final_barrier) & (decrement <= accuracy)
        value = jnp.where(descend, -jnp.inf, jnp.where(rose, value, state.value))
        return _State(result, base, value, direction, done | (result.newton_steps >= max_steps))

    multipliers = start.multipliers
    blank = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), like)
    point = PathPoint(multipliers, jnp.maximum(start.barrier, final_barrier))
    first = Result(blank, point, jnp.int32(0))
    unknown = jnp.array(-jnp.inf, multipliers.dtype)
    state = _State(first, multipliers, unknown, jnp.zeros_like(multipliers), jnp.array(False))
    return lax.while_loop(lambda state: ~state.done, advance, state).result


def with_floor(
    dual: Dual,
    multipliers: Float[Array, " R"],
    floors: Float[Array, " R"],
    weight: Float[Array, ""],
) -> Dual:
    """The dual once a variable t, worth `weight` ln t, takes t * floors of the slack."""
    total = multipliers @ floors
    level, term = weight / total, weight * jnp.log(total)
    return Dual(
        dual.point,
        dual.value + term,
        dual.size + jnp.abs(term),
        dual.slack - level * floors,
        dual.curvature + level / total * jnp.outer(floors, floors),
    )
