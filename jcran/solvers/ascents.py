"""One local ascent by successive convex approximation, for any utility."""

from jax import Array
from jaxtyping import Float

from jcran.model.whitened import Design, Whitened
from jcran.solvers import sca
from jcran.solvers.fair import ascent
from jcran.solvers.stopping import Outcome, Stopping


def solve(
    problem: Whitened,
    start: Design,
    stopping: Stopping,
    accelerated: bool = True,
    rho: Float[Array, ""] | None = None,
) -> Outcome:
    """A weighted sum has fixed weights, so its convex step needs no multipliers for the users."""
    return (ascent if problem.utility.fair else sca).solve(
        problem, start, stopping, accelerated, rho
    )
