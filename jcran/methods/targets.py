"""One drop's answers to rate targets: the users to admit, and the cheapest capacities.

In both, the problem's weights are the targets in bits per complex sample.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jcran.methods import reporting
from jcran.methods.method import Given, Method, Options
from jcran.model.compressions import least_load
from jcran.model.whitened import Design, Whitened
from jcran.model.whitening import NATS_PER_BIT, Scaling, whiten
from jcran.optimisation.ascent import Outcome, ascend, not_started
from jcran.problem import Problem
from jcran.solution import Solution
from jcran.solvers.fair.targets import AdmissionStep, CheapestStep, OnLinks
from jcran.solvers.start import initial_design


def _with_targets(problem: Problem, given: Given, options: Options) -> tuple[Whitened, Scaling]:
    whitened, scaling = whiten(problem, options.model, given.orders)
    return whitened.replace(weights=whitened.weights * scaling.weight_unit * NATS_PER_BIT), scaling


class _Admission(Method):
    """Its prices are in bits of rate for a bit of fronthaul, at multipliers whose mean is 1."""

    def solve(self, problem: Problem, given: Given, options: Options) -> Solution:
        def admit(own: Whitened, start: Design) -> Outcome:
            first = not_started(start, own.weights, options.stopping)
            return ascend(AdmissionStep(own), first, options.stopping)

        whitened, scaling = _with_targets(problem, given, options)
        found = admit(whitened, whitened.each(initial_design))
        if (fixed := whitened.fronthaul.in_integer_bits(whitened, found.design)) is not None:
            sends = whitened.mean((found.design.beamformers != 0).any((-2, -1))) > 0
            found = admit(whitened := fixed.replace(weights=fixed.weights * sends), found.design)
        design, multipliers = found.design, jnp.nan_to_num(found.multipliers)
        if whitened.fronthaul.is_scalar:
            design = whitened.fronthaul.as_sent(whitened, design)
        mean = multipliers.sum() / jnp.maximum((multipliers > 0).sum(dtype=multipliers.dtype), 1)
        weights = multipliers / jnp.where(mean > 0, mean, 1) / scaling.weight_unit
        scored = reporting.scored(whitened.replace(weights=weights), design)
        return reporting.of_outcome(problem, whitened, scaling, found, scored, options)


ADMISSION = _Admission(
    name="admission",
    summary="As many users as possible get their target rates.",
    solver_keys=("max_iterations",),
    takes_relaxations=False,
    takes_quantization=True,
    takes_subbands=True,
)


def cheapest_capacities(
    problem: Problem,
    first_bits: Float[Array, " L"],
    cost: Float[Array, " L"],
    given: Given,
    options: Options,
) -> tuple[Float[Array, " L"], Design]:
    """About the cheapest additions, from a first guess, and a design near the targets."""
    whitened, scaling = _with_targets(problem.with_arrays(capacity=first_bits), given, options)
    order, ceiling = scaling.decompression_order, whitened.fronthaul.capacities.ceiling
    own = NATS_PER_BIT * jnp.asarray(problem.capacity)[order]
    floor = own.clip(least_load(own), ceiling)
    start = OnLinks(whitened.each(initial_design), whitened.fronthaul.capacities.links)
    first = not_started(start, whitened.weights, options.stopping)
    found = ascend(CheapestStep(whitened, floor, cost[order]), first, options.stopping).design
    added = found.links_nats - floor
    added = jnp.where(added > 1e-4 * added.max(), added, 0) / NATS_PER_BIT
    return scaling.by_station(added), scaling.to_physical(found.design)
