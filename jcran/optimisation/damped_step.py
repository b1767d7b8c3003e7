"""What the steps have in common that solve a damped convex model by the barrier solver."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jcran.compute import linalg
from jcran.optimisation.ascent import Ascent, Step, Trial
from jcran.optimisation.barrier import PathPoint

ERROR_SHARE = 0.1  # of the recent gain: how far a convex step may be from its optimum
_MORE_DAMPING, _LESS_DAMPING = 4.0, 1.2


class Memory(NamedTuple):
    """Momentum runs from the design `before` through `stepped`, the ends of the last two steps."""

    candidate: Any
    stepped: Any
    before: Any
    warm_start: PathPoint
    damping: Float[Array, ""]


class DampedStep(Step):
    """A step whose state is a `Memory`."""

    def back(self, state: Ascent, trial: Trial) -> Memory:
        best = state.best.design
        return Memory(best, best, best, state.memory.warm_start, state.memory.damping)


def next_damping(state: Ascent) -> Float[Array, ""]:
    """More after a stall, and less after a gain, down to 1."""
    damping = state.memory.damping
    eased = jnp.maximum(damping / _LESS_DAMPING, 1)
    return jnp.where(
        state.streak > 0, eased, jnp.where(state.stalled, _MORE_DAMPING * damping, damping)
    )


def relative_decrement(error: Float[Array, ""], smooth: bool) -> Float[Array, ""]:
    """The Newton decrement that loses this share of the utility. The minimum loses its root."""
    return linalg.by_precision(error, 1e-15, 1e-8) + error ** (2 - smooth)
