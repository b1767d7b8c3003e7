"""Checks of the arguments that the public functions share."""

from typing import Any

import numpy as np

from jcran.base import checks, schema
from jcran.base.checks import Tensor
from jcran.problem import Problem, overlap
from jcran.schemes.scheme import Scheme
from jcran.solvers.stopping import Stopping, blank_history


def scheme_and_problem(problem: Problem, **choices: Any) -> tuple[Scheme, Problem]:
    """Clusters that hold every BS are dropped, since the kernels without clusters are faster."""
    scheme = schema.build(Scheme, choices)
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jcran.Problem, not {type(problem).__name__}")
    clusters = problem.clusters
    visible = clusters is not None and not checks.is_traced(clusters)
    if visible and np.all(clusters) and not scheme.clustering_row.local:
        problem, clusters, visible = problem.with_arrays(clusters=None), None, False
    overlapping = (
        visible and scheme.needs_disjoint_clusters and bool(overlap(np.asarray(clusters)).any())
    )
    scheme.check(clusters is not None, overlapping, problem.total_capacity is not None)
    return scheme, problem


def non_negative(name: str, value: Any) -> Any:
    array = checks.numeric(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a single number")
    checks.everywhere(name, array, lambda a: np.isfinite(a) & (a >= 0), "finite, and zero or more")
    return array * 1.0


def stopping(max_iterations: Any, tolerance: Any, history: bool = False) -> Stopping:
    if history or not checks.is_traced(max_iterations):
        max_iterations = checks.whole_number("max_iterations", max_iterations, 0)
    blank = blank_history(max_iterations + 1) if history else None
    return Stopping(max_iterations, non_negative("tolerance", tolerance), blank)


def count(name: str, value: Any, least: int) -> Any:
    if not checks.is_traced(value):
        return checks.whole_number(name, value, least)
    if checks.numeric(name, value).ndim:
        raise ValueError(f"{name} must be a single number")
    return value


def switch(name: str, value: Any) -> Any:
    if checks.numeric(name, value, "b").ndim:
        raise ValueError(f"{name} must be a single true or false")
    return none_if_off(value)


def none_if_off(value: Any) -> Any:
    """None for a value that is known to be zero or false, so that its work is not compiled."""
    return value if checks.is_traced(value) or value else None


def orders(problem: Problem, decoding: Any, decompression: Any) -> dict[str, Tensor]:
    stations, users = problem.channel.shape[-4:-2]
    given = {"decoding_order": (decoding, users), "decompression_order": (decompression, stations)}
    return {
        name: checks.order(name, *entry) for name, entry in given.items() if entry[0] is not None
    }


def design(problem: Problem, prefix: str = "", **parts: Any) -> dict[str, Tensor]:
    """The `beamformers` and `quantizers` among `parts`. `prefix` names them in a message."""
    of_beamformers, of_quantizers = problem.design_shapes
    shapes = {"beamformers": (of_beamformers, "K, M, d"), "quantizers": (of_quantizers, "L, N, N")}
    arrays = {}
    for name, value in parts.items():
        arrays[name] = checks.numeric(prefix + name, value, "iufc")
        checks.trailing(prefix + name, arrays[name], *shapes[name])
        checks.everywhere(prefix + name, arrays[name], np.isfinite, "finite")
    return arrays
