"""Joint design by accelerated successive convex approximation, with a search for the users."""

from jcran.methods.built_in import BuiltIn
from jcran.methods.method import SEARCH_KEYS, Settings
from jcran.model.whitened import Design, Whitened
from jcran.solvers import integer_bits
from jcran.solvers.search.greedy import first_beamformers
from jcran.solvers.search.levels import Finish, search
from jcran.solvers.start import break_symmetry, unscaled_design
from jcran.solvers.stopping import Outcome


def _design(problem: Whitened, settings: Settings, start: Design | None, finish: Finish) -> Outcome:
    start = start or unscaled_design(problem, first_beamformers(problem, settings.greedy_start))
    assert start.quantizers is not None
    start = start._replace(quantizers=break_symmetry(problem, start.quantizers))

    def in_integer_bits(relaxed: Outcome) -> Outcome:
        return finish(integer_bits.refine(problem, relaxed, settings.stopping))

    return search(problem, start, settings.stopping, settings.effort, in_integer_bits)


METHOD = BuiltIn(
    name="sca",
    summary="Joint design by accelerated successive convex approximation (SCA).",
    design=_design,
    solver_keys=(*SEARCH_KEYS, "greedy_start"),
    joint=True,
    shares_budget=True,
    takes_quantization=True,
)
