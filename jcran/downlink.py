"""The downlink: the central processor precodes, and compresses each BS's signal for its link."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Complex

from jcran.api import arguments, batch, kernels
from jcran.api.batch import Drops
from jcran.base import checks
from jcran.base.checks import Tensor
from jcran.compute import execution, linalg
from jcran.compute.primitives import held_constant, refusal
from jcran.methods.method import Options
from jcran.optimisation.ascent import MAX_ITERATIONS, TOLERANCE, trim_history
from jcran.optimisation.utilities import UTILITIES, WEIGHTED_SUM
from jcran.precoding import methods, references
from jcran.precoding.model import COMPRESSIONS, Model, whiten
from jcran.precoding.records import Evaluation, Problem, Solution

__all__ = ["Evaluation", "Problem", "Solution", "evaluate", "fill_links", "solve"]


def solve(
    problem: Problem,
    compression: str = "independent",
    utility: str = "sum",
    compression_order: Any = None,
    *,
    method: str | Callable[..., Any] = "sca",
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    history: bool = False,
) -> Solution:
    """Design the precoders W and the quantization noise Q that maximise a utility of the rates.

    Every BS stays within its power, and every link within its capacity. The result is a local
    optimum. It works under `jax.jit` and `vmap`, and has no derivative.

    Args:
        problem: One drop or a batch.
        compression: `independent`, or `multivariate`, which never ends lower.
        utility: `sum`, `log` or `min`, as in `jcran.solve`.
        compression_order: BS indices, [..., L]. The default has the narrowest link first.
        method: `sca`, the references `rzf`, `mr` and `baseline`, or your own
            `function(problem) -> (precoders, quantization_noise)` for one drop.
        max_iterations: For each ascent. Multivariate compression takes two.
        tolerance: Stop when iterations gain less than this share of the objective each.
        history: Whether to record the objective after each iteration.

    Returns:
        The design, with its exact rates and loads in bits per complex sample, and its status.

    >>> import numpy as np
    >>> from jcran import downlink
    >>> problem = downlink.Problem(np.ones((1, 1, 1, 1)), power=15, noise=1, capacity=2)
    >>> round(float(downlink.solve(problem).rates[0]), 4)  # log2((1 + 15) / (1 + 15 / 2**2))
    1.7521
    """
    model: Any = Model(COMPRESSIONS[compression], UTILITIES[utility])
    stopping = arguments.stopping(max_iterations, tolerance, history)
    drops = _drops(problem, compression_order)
    options = Options(methods.method_for(method), model, stopping)
    found: Any = kernels.solve(drops, kernels.prepared(options, lambda: drops, drops.double, False))
    if history:
        found = dataclasses.replace(
            found, history=trim_history(found.history, int(max_iterations) + 1)
        )
    return jax.tree.map(refusal((drops, stopping), "downlink.solve has no derivative"), found)


def evaluate(
    problem: Problem,
    precoders: Any,
    quantization_noise: Any,
    compression: str = "multivariate",
    compression_order: Any = None,
) -> Evaluation:
    r"""Score any design by the exact formulas, and say whether it is feasible.

    Each user treats the other users' streams and the quantization noise as noise. With
    :math:`S_l = \sum_k W_{lk} W_{lk}^H`, link l's load is :math:`\log_2 \det(S_l + Q_{ll})`, less
    the same of the covariance of its noise given that of the BSs compressed before it.

    It works under `jax.jit`, `vmap` and `grad`. It computes in float64 if the channel or Q has it.

    Args:
        problem: One drop or a batch. Batch axes broadcast across all the arguments.
        precoders: W, [..., L, K, N, d], in the root of the power's unit.
        quantization_noise: Q, [..., LN, LN], in the power's unit.
        compression: Under `independent`, a Q that is not block diagonal is not feasible. For one
            that is, both give the same.
        compression_order: As in `solve`.

    Returns:
        The rates and loads in bits per complex sample, the powers, and whether all limits hold.
    """
    drops = _drops(
        problem, compression_order, precoders=precoders, quantization_noise=quantization_noise
    )
    noise = drops.arrays["quantization_noise"]
    checks.everywhere(
        "quantization_noise", noise, checks.semidefinite, "Hermitian and positive semidefinite"
    )
    if noise.dtype in (float, complex) and not checks.is_traced(drops) and execution.has_float64():
        drops = drops._replace(
            problem=drops.problem.with_arrays(channel=problem.channel.astype(complex, copy=False))
        )
    return batch.run(_evaluate_drop, drops, Model(COMPRESSIONS[compression], WEIGHTED_SUM))


def fill_links(
    problem: Problem, precoders: Any
) -> tuple[Complex[Tensor, "*batch L K N d"], Complex[Tensor, "*batch LN LN"]]:
    """Make a feasible design of any precoders.

    Each BS gets the white quantization noise that fills its link. All BSs are then scaled alike,
    until one is at its power limit. A BS without power or fronthaul sends no signal.

    Args:
        problem: One drop or a batch. Batch axes broadcast across all the arguments.
        precoders: W, [..., L, K, N, d], at any scale.

    Returns:
        The scaled precoders and the quantization noise, as `evaluate` takes them.
    """
    drops = _drops(problem, None, precoders=precoders)
    filled = batch.run(_fill_drop, held_constant(drops), None)
    return jax.tree.map(refusal(drops, "downlink.fill_links has no derivative"), filled)


def _drops(problem: Any, order: Any, **design: Any) -> Drops:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jcran.downlink.Problem, not {type(problem)}")
    arrays = arguments.design(problem, **design)
    if order is not None:
        arrays["decompression_order"] = checks.order(
            "compression_order", order, problem.power.shape[-1]
        )
    return Drops(problem, arrays)  # type: ignore[arg-type]


def _evaluate_drop(drop: Any, model: Model) -> Evaluation:
    design = (drop.arrays[name] for name in Problem.DESIGN_NAMES)
    return methods.evaluate(drop.problem, model, *design, drop.arrays.get("decompression_order"))[0]


def _fill_drop(drop: Any, _: None) -> tuple[Any, Any]:
    whitened, scaling = whiten(drop.problem, WEIGHTED_SUM, None)
    design = references.with_white_noise(
        whitened, scaling.precoders(drop.arrays["precoders"], whitened.live)
    )
    precoders, root = scaling.to_physical(design, whitened.streams)
    return precoders, linalg.gram(root)
