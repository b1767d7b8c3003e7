"""From a design with relaxed bits to one with integer bits, which is then ascended from."""

from jcran.model import sending
from jcran.model.whitened import Whitened
from jcran.solvers.search import working_set
from jcran.solvers.stopping import Outcome, Stopping


def refine(problem: Whitened, relaxed: Outcome, stopping: Stopping) -> Outcome:
    """The history is that of this ascent alone: no earlier design could be sent."""
    if not sending.needs_rounding(problem):
        return relaxed
    found = working_set.ascend(sending.rounded(problem, relaxed.design), relaxed.design, stopping)
    return found._replace(iterations=relaxed.iterations + found.iterations)
