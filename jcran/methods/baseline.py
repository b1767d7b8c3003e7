"""No cooperation: each user is decoded at one BS, whose link carries the decoded bits."""

import jax.numpy as jnp

from jcran.methods import association
from jcran.methods.built_in import BuiltIn
from jcran.methods.method import SEARCH_KEYS, Given, Goal, Settings
from jcran.methods.reporting import Final
from jcran.model import scoring
from jcran.model.forwarding import forward
from jcran.model.whitened import Design, Whitened, membership
from jcran.model.whitening import Scaling
from jcran.problem import Problem
from jcran.solution import Solution
from jcran.solvers.search.levels import Finish, search
from jcran.solvers.start import strongest_directions
from jcran.solvers.stopping import Outcome


def _design(problem: Whitened, settings: Settings, start: Design | None, finish: Finish) -> Outcome:
    start = Design(start.beamformers if start else strongest_directions(problem), None)
    return search(problem, start, settings.stopping, settings.effort, finish)


def _score(problem: Problem, whitened: Whitened, scaling: Scaling, design: Design) -> Final:
    """Score the baseline. The users of an overloaded link are scaled down in proportion."""
    capacity = problem.capacity[scaling.decompression_order]
    _, rates = scoring.rates_of(whitened, forward(whitened, design))
    served = membership(whitened).astype(rates.dtype)
    offered = rates @ served
    full = offered > capacity
    return Final(
        design._replace(quantizers=jnp.zeros_like(scaling.noise_root)),
        rates=rates * (served @ jnp.where(full, capacity / offered, 1)),
        loads=jnp.minimum(offered, capacity),
        prices=jnp.where(full, (whitened.weights * rates) @ served / offered, 0),
    )


# The paper's baseline. It takes clusters of one BS, which in a study are the users' own cells.
IN_OWN_CELLS = BuiltIn(
    name="baseline",
    summary="No cooperation: each BS decodes its own users, and forwards their bits.",
    design=_design,
    score=_score,
    solver_keys=SEARCH_KEYS,
    cooperative=False,
)


class _Associating(BuiltIn):
    """The same design, after a search for each user's BS."""

    def solve(self, problem: Problem, given: Given, settings: Settings, goal: Goal) -> Solution:
        return association.search(IN_OWN_CELLS, problem, given, settings, goal)


METHOD = _Associating(**vars(IN_OWN_CELLS))
