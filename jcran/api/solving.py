"""Finding designs and schedules, and bounding what any design can reach."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Float

from jcran.api import arguments, batch, gradients, kernels
from jcran.api.batch import Drops
from jcran.base import checks
from jcran.base.checks import Tensor
from jcran.compute.primitives import refusal
from jcran.methods.method import Options
from jcran.methods.time_sharing import DESIGNS, GAP, Limits, default_rounds
from jcran.optimisation.ascent import MAX_ITERATIONS, TOLERANCE, blank_history, trim_history
from jcran.problem import Problem
from jcran.schemes.scheme import Scheme
from jcran.solution import OnRead, Schedule, Solution
from jcran.solvers.multiple_access import BOUND_ITERATIONS, BOUND_TOLERANCE
from jcran.solvers.search.attempts import EFFORT

_INSTEAD = "Differentiate jcran.evaluate, or hold the value constant with jax.lax.stop_gradient"


def solve(
    problem: Problem,
    method: str | Callable[..., Any] = "sca",
    compression: str = "single_user",
    receiver: str = "sic",
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    *,
    utility: str = "sum",
    quantizer: str = "ideal",
    transform: str = "designed",
    max_dimensions: int | None = None,
    effort: int = EFFORT,
    greedy_start: bool = True,
    start: Any = None,
    coordination: str = "network",
    decompression_order: Any = None,
    rho: float = 0.0,
    history: bool = False,
) -> Solution:
    r"""Design the beamformers V and the quantizers A that maximise a utility of the rates.

    Every user stays within its power, and every link within its capacity. The rates and loads are
    those of `evaluate`. The result is a local optimum: see `effort`.

    It works under `jax.jit` and `vmap`. For the joint methods and the ideal quantizer,
    `Solution.objective` has a first derivative in the problem's arrays, for which the design is
    converged further, whatever the `tolerance`. Any other derivative raises a ValueError.

    Args:
        problem: One drop or a batch. Batch axes broadcast across all the arguments.
        method: `sca`, `sca_plain`, `separate`, `lbfgs`, `baseline`, or your own
            `function(problem) -> (beamformers, quantizers)` for one drop, in JAX or not.
        compression: `single_user`, `wyner_ziv` or `wyner_ziv_pooled`.
        receiver: `mmse` or `sic`.
        max_iterations: For efforts 0 and 1 together, and again for each further level. A drop
            whose last ascent runs out of them is feasible, but not converged.
        tolerance: Stop when iterations gain less than this share of the objective each.
        utility: `sum` is :math:`\sum_k w_k R_k`, `log` is :math:`\sum_k w_k \, \ln(R_k)`, and
            `min` is :math:`\min_k R_k / w_k`, with the problem's weights w. Users of weight 0 are
            left out.
        quantizer: `ideal`, `entropy_coded`, `lloyd_max`, `uniform` or `bfp`. All but the first can
            be built. They need compression `single_user`, and give `Solution.bits`.
        transform: A real quantizer acts on the outputs of a `designed` transform, or else
            `per_antenna`, as `bfp` always does.
        max_dimensions: The most rows of each A that are not zero. None is all N.
        effort: How long `sca`, `separate` and `baseline` search for a better optimum. 0 is
            one local ascent. More is deterministic, and never ends lower. Other methods ignore it.
        greedy_start: Where users far outnumber what the `mmse` receiver can serve, `sca` and
            `separate` start from a greedy choice of them. False starts them all.
        start: A `Solution`, or a pair (V, A), for a joint method to go on from. The result is no
            worse than a feasible start. Any other is first scaled down to its limits.
        coordination: `local` designs each disjoint cluster alone, `network` all together.
        decompression_order: BS indices, [..., L]. The default is the paper's heuristic.
        rho: `sca_plain`'s proximal weight, for unit noise and a largest user weight of 1.
        history: Whether to record the objective after each iteration.

    Returns:
        The design, with its exact rates and loads in bits per complex sample, and its status.

    >>> import numpy as np, jcran
    >>> problem = jcran.Problem(np.ones((1, 1, 1, 1)), power=15, noise=1, capacity=2)
    >>> round(float(jcran.solve(problem).rates[0]), 4)  # log2((1 + 15) / (1 + 15 / 2**2))
    1.7521
    """
    options, drops = arguments.options_and_drops(
        problem,
        method,
        compression,
        receiver,
        max_iterations,
        tolerance,
        utility=utility,
        quantizer=quantizer,
        transform=transform,
        max_dimensions=max_dimensions,
        effort=effort,
        greedy_start=greedy_start,
        start=start,
        coordination=coordination,
        decompression_order=decompression_order,
        rho=rho,
        history=history,
    )
    solution = kernels.solve(drops, options)
    if solution.history is not None:
        trimmed = trim_history(solution.history, int(max_iterations) + 1)
        solution = dataclasses.replace(solution, history=trimmed)
    if not checks.is_traced(drops, options):
        return solution
    return _with_derivatives(options, drops, solution)


def schedule(
    problem: Problem,
    utility: str = "log",
    *,
    designs: int = DESIGNS,
    rounds: int | None = None,
    gap: float = GAP,
    greedy_start: bool = False,
    history: bool = False,
    **options: Any,
) -> Schedule:
    """Share the time among designs, each within every limit, so as to maximise a utility.

    That utility is of the users' mean rates, with each design weighted by its share of the time.

    The pool begins with the design that `solve` gives for the same utility and options, and the
    schedule never ends below it. Each further round has the method design for a weighted sum rate,
    adds that design to the pool, and shares the time anew. So more rounds never lower the utility.

    It works under `jax.jit` and `vmap`, and has no derivative.

    Args:
        problem: One drop or a batch.
        utility: `log` or `min`, as in `solve`. For `sum` one design is enough.
        designs: The most designs in the pool. It holds at most 8 for each user.
        rounds: The most designs to make. The default is 200, and falls to 64 for many users.
        gap: Stop once `Schedule.gap` is this small.
        greedy_start: As in `solve`. It is off here, since it serves fewer users in each design.
        history: Whether to record the objective after each round.
        **options: The others of `solve`, for each design. The design for the utility goes on from
            any `start`. A feasible one also comes first in the pool, if there is room for both.

    Returns:
        The shares, the designs, the users' mean rates in bits per complex sample, and a status.

    >>> import numpy as np, jcran
    >>> problem = jcran.Problem(np.ones((1, 2, 1, 1)), power=15, noise=1, capacity=np.inf)
    >>> jcran.schedule(problem, "min", receiver="mmse").rates.round(3)  # log2(1 + 15) / 2 each
    array([2., 2.])
    """
    options |= {"utility": utility, "greedy_start": greedy_start}
    of_solve = inspect.signature(solve).bind(problem, **options)
    of_solve.apply_defaults()
    ready, drops = arguments.options_and_drops(**of_solve.arguments, time_shared=True)
    rounds = default_rounds(problem.weights.shape[-1]) if rounds is None else rounds
    rounds = (checks.whole_number if history else arguments.count)("rounds", rounds, 1)
    designs, gap = checks.whole_number("designs", designs, 1), arguments.non_negative("gap", gap)
    limits = Limits(designs, rounds, gap, blank_history(rounds) if history else None)
    given = drops, ready, limits
    found = kernels.schedule(*given)
    if history:
        found = dataclasses.replace(found, history=trim_history(found.history, rounds))
    return jax.tree.map(refusal(given, "schedule has no derivative"), found)


def upper_bound(
    problem: Problem, max_iterations: int = BOUND_ITERATIONS, tolerance: float = BOUND_TOLERANCE
) -> Float[Tensor, "*batch"]:
    """The cut-set bound on the sum rate, which ignores the weights.

    For any set of links, the sum rate is at most their total capacity plus the multiple-access sum
    capacity of the other BSs. The bound is the least of these.

    It holds for any receiver, compression, clusters and number of streams, and however early the
    iterations stop. It leaves `channel_error` out, and so is looser where there is one.

    Args:
        problem: One drop or a batch.
        max_iterations: For each cut.
        tolerance: The relative duality gap to which each cut is solved.

    Returns:
        [...], in bits per complex sample.
    """
    _, problem = arguments.scheme_and_problem(problem, receiver="mmse")
    given = Drops(problem, {}), arguments.stopping(max_iterations, tolerance)
    bound = kernels.upper_bound(*given)
    return refusal(given, "upper_bound has no derivative")(bound)


def _with_derivatives(options: Options, drops: Drops, solution: Solution) -> Solution:
    """Give the objective its derivative in the problem, and refuse every other."""
    fields = {name: value for name, value in vars(solution).items() if value is not None}
    sources: Any = drops, options
    if not options.joint or options.model.quantization.quantizer.scalar:
        reason = arguments.needs_joint_design("a derivative of solve")
        reason += f", with quantizer {Scheme.quantizer}. {_INSTEAD}"
        guards = dict.fromkeys(fields, refusal(sources, reason))
    else:
        reason = "Solution.{} has no derivative: only Solution.objective has. " + _INSTEAD
        guards = {name: refusal(sources, reason.format(name)) for name in fields}
        reason = "Solution.objective has a derivative only in the problem's arrays"
        guards["objective"] = refusal((drops.arrays, options), reason)
        if checks.is_traced(drops.problem):
            found = Drops(drops.problem, {name: fields[name] for name in gradients.SOLUTION_FIELDS})
            fields["objective"] = batch.run(gradients.objective, found, options.model)
    guarded: Any = {name: OnRead(value, guards[name]) for name, value in fields.items()}
    return dataclasses.replace(solution, **guarded)
