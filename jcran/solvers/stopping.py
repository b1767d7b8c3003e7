"""When the iterative methods stop, and what they hand back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jcran.model.whitened import Design

MAX_ITERATIONS = 500
TOLERANCE = 1e-5
_MEMORY = 0.6


class Stopping(NamedTuple):
    """`history` is a blank array with room for the start and every iteration, or None."""

    max_iterations: Int[Array, ""] | int
    tolerance: Float[Array, ""] | float
    history: Float[Array, " T"] | None = None


class Outcome(NamedTuple):
    """`gap_nats` is a certified distance to the optimum, where the method has one."""

    design: Design
    objective: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    history: Float[Array, " T"] | None
    gap_nats: Float[Array, ""] | None = None


def recent_gain(
    before: Float[Array, ""], old: Float[Array, ""], new: Float[Array, ""]
) -> Float[Array, ""]:
    """A moving average of the relative gain of an iteration, so that one short step is no stop."""
    gain = jnp.where(new > old, (new - old) / jnp.abs(new), 0)
    return jnp.where(jnp.isfinite(gain), _MEMORY * before + (1 - _MEMORY) * gain, before)


def record(
    history: Float[Array, " T"] | None, iteration: Int[Array, ""], objective: Float[Array, ""]
) -> Float[Array, " T"] | None:
    """Hold the objective from this iteration on, so that a finished drop's curve stays flat."""
    if history is None:
        return None
    return jnp.where(jnp.arange(len(history)) >= iteration, objective, history)
