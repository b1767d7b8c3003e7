"""Joint design by successive convex approximation: accelerated, or exactly as in the paper."""

import jax.numpy as jnp

from jcran.methods.method import SEARCH_KEYS, Options
from jcran.methods.stages import BuiltIn
from jcran.model.whitened import Design, Whitened
from jcran.optimisation.ascent import Outcome, ascend, not_started
from jcran.solvers.fair import BarrierStep
from jcran.solvers.sca import SumRateStep
from jcran.solvers.search.greedy import first_beamformers
from jcran.solvers.start import break_symmetry, initial_design, unscaled_design


class _Accelerated(BuiltIn):
    def start(self, problem: Whitened, given: Design | None, options: Options) -> Design:
        def of_subband(flat: Whitened, own: Design | None) -> Design:
            start = own or unscaled_design(flat, first_beamformers(flat, options.greedy_start))
            return start._replace(quantizers=break_symmetry(flat, start.quantizers))

        return problem.each(of_subband, given)

    def completed(self, problem: Whitened, found: Outcome, options: Options) -> Outcome:
        """Round any relaxed bits, and ascend again. No earlier design belongs in the history."""
        if (fixed := problem.fronthaul.in_integer_bits(problem, found.design)) is None:
            return found
        again = self.ascend(fixed, found.design, options)
        return again._replace(iterations=found.iterations + again.iterations, order=found.order)


class _Plain(BuiltIn):
    """The paper's Algorithms 1 and 2, with each convex step solved to rounding."""

    def start(self, problem: Whitened, given: Design | None, options: Options) -> Design:
        return given or initial_design(problem)

    def ascend(self, problem: Whitened, start: Design, options: Options) -> Outcome:
        kind = BarrierStep if problem.utility.fair else SumRateStep
        rho = None if options.rho is None else jnp.asarray(options.rho)
        first = not_started(start, problem.weights, options.stopping)
        return ascend(kind(problem, accelerated=False, rho=rho), first, options.stopping)


ACCELERATED = _Accelerated(
    name="sca",
    summary="Joint design by accelerated successive convex approximation (SCA).",
    solver_keys=(*SEARCH_KEYS, "greedy_start"),
    joint=True,
    shares_budget=True,
    takes_quantization=True,
    takes_subbands=True,
)
PLAIN = _Plain(
    name="sca_plain",
    summary="Joint design by the paper's SCA, step for step.",
    solver_keys=("max_iterations", "tolerance", "rho"),
    joint=True,
    shares_budget=True,
)
