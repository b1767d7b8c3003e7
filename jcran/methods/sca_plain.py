"""The paper's Algorithms 1 and 2, with each convex step solved to rounding."""

import jax.numpy as jnp

from jcran.methods.built_in import BuiltIn
from jcran.methods.method import Settings
from jcran.model.whitened import Design, Whitened
from jcran.solvers import ascents
from jcran.solvers.search.levels import Finish
from jcran.solvers.start import initial_design
from jcran.solvers.stopping import Outcome


def _design(problem: Whitened, settings: Settings, start: Design | None, finish: Finish) -> Outcome:
    rho = None if settings.rho is None else jnp.asarray(settings.rho)
    start = start or initial_design(problem)
    return finish(ascents.solve(problem, start, settings.stopping, accelerated=False, rho=rho))


METHOD = BuiltIn(
    name="sca_plain",
    summary="Joint design by the paper's SCA, step for step.",
    design=_design,
    solver_keys=("max_iterations", "tolerance", "rho"),
    joint=True,
    shares_budget=True,
)
