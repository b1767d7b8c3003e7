"""Finding designs, and bounding what any design can reach."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array
from jaxtyping import Float

from jcran.api import arguments, batch, gradients
from jcran.api.batch import Drops
from jcran.api.options import given_with, needs_joint_design, prepared, run
from jcran.base import checks
from jcran.base.checks import Tensor
from jcran.compute import derivatives
from jcran.methods.method import Settings
from jcran.problem import Problem
from jcran.schemes.scheme import Scheme
from jcran.solution import OnRead, Solution
from jcran.solvers.bound import BOUND_ITERATIONS, BOUND_TOLERANCE, sum_rate_bound
from jcran.solvers.search.levels import EFFORT
from jcran.solvers.stopping import MAX_ITERATIONS, TOLERANCE, Stopping, trim_history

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
    scheme, drops, settings = prepared(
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
    solution = run(_solve_drop, scheme, drops, settings)
    if solution.history is not None:
        trimmed = trim_history(solution.history, int(max_iterations) + 1)
        solution = dataclasses.replace(solution, history=trimmed)
    if not checks.is_traced(drops, settings):
        return solution
    return _with_derivatives(scheme, drops, settings, solution)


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
    bound = batch.run(_bound_drop, None, *derivatives.held_constant(given))
    return derivatives.refusal(given, "upper_bound has no derivative")(bound)


def _solve_drop(scheme: Scheme, drop: Drops, settings: Settings) -> Solution:
    return scheme.solve_drop(drop.problem, given_with(drop), settings)


def _bound_drop(_: None, drop: Drops, stopping: Stopping) -> Float[Array, ""]:
    return sum_rate_bound(drop.problem, stopping)


def _with_derivatives(
    scheme: Scheme, drops: Drops, settings: Settings, solution: Solution
) -> Solution:
    """Give the objective its derivative in the problem, and refuse every other."""
    fields = {name: value for name, value in vars(solution).items() if value is not None}
    sources: Any = drops, settings
    if not scheme.joint or scheme.quantization.quantizer.scalar:
        reason = needs_joint_design("a derivative of solve")
        reason += f", with quantizer {Scheme.quantizer}. {_INSTEAD}"
        guards = dict.fromkeys(fields, derivatives.refusal(sources, reason))
    else:
        reason = "Solution.{} has no derivative: only Solution.objective has. " + _INSTEAD
        guards = {name: derivatives.refusal(sources, reason.format(name)) for name in fields}
        reason = "Solution.objective has a derivative only in the problem's arrays"
        guards["objective"] = derivatives.refusal((drops.arrays, settings), reason)
        if checks.is_traced(drops.problem):
            found = Drops(drops.problem, {name: fields[name] for name in gradients.SOLUTION_FIELDS})
            fields["objective"] = batch.run(gradients.objective, scheme, found, None)
    guarded: Any = {name: OnRead(value, guards[name]) for name, value in fields.items()}
    return dataclasses.replace(solution, **guarded)
