"""When the iterative methods stop, and what they hand back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jcran.base.checks import Tensor
from jcran.model.whitened import Design, Whitened
from jcran.solvers.loop import select

MAX_ITERATIONS = 500
TOLERANCE = 1e-5
SKIPPED = -1  # as `max_iterations`: not even the start is scored
_MEMORY = 0.6
_LEAST_HISTORY = 512


class Stopping(NamedTuple):
    """`history` is a blank array with room for the start and every iteration, or None.

    An ascent gives up once its gains are too small to reach `to_beat`.
    """

    max_iterations: Int[Array, ""] | int
    tolerance: Float[Array, ""] | float
    history: Float[Array, " T"] | None = None
    to_beat: Float[Array, ""] | None = None


class Outcome(NamedTuple):
    """`gap_nats` is a certified distance to the optimum, where the method has one.

    `rates_nats` is for the search, which needs to know who is served. Under a fair utility,
    `multipliers` are those of the users' rates in the last convex step. With `places`, the users
    are no longer in the whitened problem's order, but in that one.
    """

    design: Design
    objective: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    history: Float[Array, " T"] | None
    gap_nats: Float[Array, ""] | None = None
    rates_nats: Float[Array, " K"] | None = None
    multipliers: Float[Array, " K"] | None = None
    places: Int[Array, " K"] | None = None


def blank_history(entries: int) -> Any:
    """Zeros with room for this many entries, in few sizes, since each size is another kernel."""
    room = _LEAST_HISTORY
    while room < entries:
        room *= 4
    return np.zeros(room)


def trim_history(history: Float[Tensor, "*batch room"], entries: int) -> Float[Tensor, "*batch T"]:
    """The first entries of a history, of which the last holds the final objective."""
    return history[..., np.append(np.arange(entries - 1), -1)]


def not_started(problem: Whitened, start: Design, stopping: Stopping) -> Outcome:
    lowest = jnp.array(-jnp.inf, problem.weights.dtype)
    history = record(stopping.history, jnp.int32(0), lowest)
    rates = jnp.zeros_like(problem.weights)
    multipliers = rates if problem.utility.fair else None
    return Outcome(start, lowest, jnp.int32(0), jnp.array(False), history, None, rates, multipliers)


def followed_by(first: Outcome, second: Outcome) -> Outcome:
    """The better of two ascents, with the iterations of both.

    The history is the best objective so far. Its last entry also stands for all that come later.
    """
    history = first.history
    if history is not None and second.history is not None:
        since = jnp.arange(len(history)) - first.iterations
        later = jnp.where(since >= 0, second.history[jnp.maximum(since, 0)], -jnp.inf)
        history = jnp.maximum(history, later.at[-1].set(second.objective))
    better = select(second.objective >= first.objective, second, first)
    return better._replace(iterations=first.iterations + second.iterations, history=history)


def recent_gain(
    before: Float[Array, ""], old: Float[Array, ""], new: Float[Array, ""]
) -> Float[Array, ""]:
    """A moving average of the relative gain of an iteration, so that one short step is no stop."""
    gain = jnp.where(new > old, (new - old) / jnp.abs(new), 0)
    return jnp.where(jnp.isfinite(gain), _MEMORY * before + (1 - _MEMORY) * gain, before)


def record(
    history: Float[Array, " T"] | None, iteration: Int[Array, ""], objective: Float[Array, ""]
) -> Float[Array, " T"] | None:
    """Hold the objective from this iteration on, so that a finished drop's curve stays flat.

    An earlier entry above it was overrated by rounding.
    """
    if history is None:
        return None
    return jnp.where(
        jnp.arange(len(history)) >= iteration, objective, jnp.minimum(history, objective)
    )
