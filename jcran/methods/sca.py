"""Joint design by accelerated successive convex approximation."""

from jcran.base.choices import BLUE
from jcran.methods.built_in import BuiltIn
from jcran.methods.method import Settings
from jcran.model.whitened import Design, Whitened
from jcran.solvers import sca
from jcran.solvers.start import initial_design
from jcran.solvers.stopping import Outcome


def _design(problem: Whitened, settings: Settings, start: Design | None) -> Outcome:
    return sca.solve(problem, start or initial_design(problem), settings.stopping)


METHOD = BuiltIn(
    name="sca",
    summary="Joint design by accelerated successive convex approximation (SCA).",
    label="joint",
    look=(BLUE, "o"),
    design=_design,
    joint=True,
    shares_budget=True,
)
