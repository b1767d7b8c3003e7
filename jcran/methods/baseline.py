"""No cooperation: each user is decoded at one BS, whose link carries the decoded bits."""

import jax.numpy as jnp

from jcran.methods import association
from jcran.methods.method import SEARCH_KEYS, Given, Options
from jcran.methods.reporting import Scored
from jcran.methods.stages import BuiltIn
from jcran.model import scoring
from jcran.model.whitened import Design, Whitened
from jcran.problem import Problem
from jcran.solution import Solution
from jcran.solvers.start import strongest_directions


class InOwnCells(BuiltIn):
    def simplified(self, problem: Whitened) -> Whitened:
        return problem.unquantized()

    def start(self, problem: Whitened, given: Design | None, options: Options) -> Design:
        beamformers = given.beamformers if given else strongest_directions(problem)
        return Design(beamformers, problem.identity_quantizers)

    def score(self, problem: Whitened, design: Design) -> Scored:
        """Score the baseline. The users of an overloaded link are scaled down in proportion."""
        capacity, problem = problem.fronthaul.capacities.given_bits, problem.unquantized()
        _, rates = scoring.rates_of(problem, problem.forward(design))
        served = problem.membership.astype(rates.dtype)
        offered = rates @ served
        full = offered > capacity
        return Scored(
            design._replace(quantizers=jnp.zeros_like(design.quantizers)),
            rates=rates * (served @ jnp.where(full, capacity / offered, 1)),
            loads=jnp.minimum(offered, capacity),
            prices=jnp.where(full, (problem.weights * rates) @ served / offered, 0),
        )


class _Associating(InOwnCells):
    """The same design, after a search for each user's BS."""

    def solve(self, problem: Problem, given: Given, options: Options) -> Solution:
        return association.search(IN_OWN_CELLS, problem, given, options)


# The paper's baseline. It takes clusters of one BS, which in a study are the users' own cells.
IN_OWN_CELLS = InOwnCells(
    name="baseline",
    summary="No cooperation: each BS decodes its own users, and forwards their bits.",
    solver_keys=SEARCH_KEYS,
    cooperative=False,
)
METHOD = _Associating(**vars(IN_OWN_CELLS))
