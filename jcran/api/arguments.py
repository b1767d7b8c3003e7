"""Checks of the arguments that the public functions share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jcran.api import kernels
from jcran.api.batch import Drops
from jcran.base import checks, input_warnings, schema
from jcran.base.checks import Tensor
from jcran.methods import METHODS, readers_of
from jcran.methods.method import DESIGN_PAIR, Options
from jcran.optimisation.ascent import Stopping, blank_history
from jcran.optimisation.utilities import UTILITIES
from jcran.problem import Problem, overlap
from jcran.schemes.scheme import Scheme
from jcran.solution import Solution

# The problem brings its own clusters, so a scheme's clustering says only how they are designed.
_COORDINATIONS = {"network": "none", "local": "disjoint"}


def scheme_and_problem(problem: Problem, **choices: Any) -> tuple[Scheme, Problem]:
    """Check both. Clusters that hold every BS are dropped, since kernels without are faster."""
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
    shared_budget = problem.total_capacity is not None
    if problem.wideband:
        scheme.check_wideband(shared_budget, "solve problem.by_subband()")
    scheme.check(clusters is not None, overlapping, shared_budget)
    return scheme, problem.without_absent_antennas()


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


def _switch(name: str, value: Any) -> Any:
    if checks.numeric(name, value, "b").ndim:
        raise ValueError(f"{name} must be a single true or false")
    return value


def orders(problem: Problem, decoding: Any, decompression: Any) -> dict[str, Tensor]:
    stations, users = problem.channel.shape[-4:-2]
    given = {"decoding_order": (decoding, users), "decompression_order": (decompression, stations)}
    return {
        name: checks.order(name, *entry) for name, entry in given.items() if entry[0] is not None
    }


def design(problem: Any, prefix: str = "", **parts: Any) -> dict[str, Tensor]:
    """Check these parts of a design. `prefix` names them in a message."""
    shapes_and_axes = zip(problem.design_shapes, problem.design_axes, strict=True)
    shapes = dict(zip(problem.DESIGN_NAMES, shapes_and_axes, strict=True))
    arrays = {}
    for name, value in parts.items():
        arrays[name] = checks.numeric(prefix + name, value, "iufc")
        checks.trailing(prefix + name, arrays[name], *shapes[name])
        checks.everywhere(prefix + name, arrays[name], np.isfinite, "finite")
    if "quantizers" in arrays:
        arrays["quantizers"] = problem.on_present_antennas(arrays["quantizers"])
    return arrays


def options_and_drops(
    problem: Problem,
    method: str | Callable[..., Any],
    compression: str,
    receiver: str,
    max_iterations: int,
    tolerance: float,
    *,
    utility: str,
    effort: int,
    greedy_start: bool,
    start: Any,
    coordination: str,
    decompression_order: Any,
    rho: float,
    history: bool,
    quantizer: str,
    transform: str,
    max_dimensions: int | None,
    time_shared: bool = False,
) -> tuple[Options, Drops]:
    """Check the arguments of `solve`, and make of them what its kernel is given.

    With `time_shared`, the method is checked and prepared for the weighted sum rate.
    """
    wanted = UTILITIES[utility]
    checks.one_of("coordination", coordination, _COORDINATIONS)
    scheme, problem = scheme_and_problem(
        problem,
        method=method,
        compression=compression,
        receiver=receiver,
        clustering=_COORDINATIONS[coordination],
        utility=Scheme.utility if time_shared else utility,
        quantizer=quantizer,
        transform=transform,
        max_dimensions=max_dimensions,
    )
    if time_shared and problem.wideband:
        raise ValueError(
            "schedule does not take a wideband problem. solve shares the band among the users"
        )
    options = dataclasses.replace(scheme, utility=wanted.name).options(
        stopping(max_iterations, tolerance, history),
        count("effort", effort, 0),
        _switch("greedy_start", greedy_start),
        _rho(scheme, rho),
    )
    input_warnings.warn(_narrow_link_warnings(scheme, problem), stacklevel=3)
    arrays = orders(problem, None, decompression_order)
    if start is not None:
        arrays |= _start(options, problem, start, decompression_order is None)
    drops = Drops(problem, arrays)
    return kernels.prepared(options, lambda: drops, drops.double, time_shared), drops


def _narrow_link_warnings(scheme: Scheme, problem: Problem) -> list[str]:
    """A warning, if some drop has fronthaul but no link of it holds the fewest integer bits."""
    quantization, limits = scheme.quantization, (problem.capacity, problem.total_capacity)
    if not quantization.quantizer.integer_bits or checks.is_traced(*limits, problem.antennas):
        return []
    widest = np.max(limits[0], -1)
    widest = widest if limits[1] is None else np.minimum(widest, limits[1])
    fewest = problem.channel.shape[-2] if problem.antennas is None else int(problem.antennas.min())
    least = quantization.link_loads_bits(fewest)[0] / problem.subbands
    text = (
        f"quantizer {scheme.quantizer} needs {least:.4g} bits a sample on a link, and in any "
        "total_capacity, for its fewest bits. Where no link has them, every rate is 0"
    )
    return [text] if ((widest > 0) & (widest * (1 + 1e-6) < least)).any() else []


def _rho(scheme: Scheme, rho: Any) -> Any:
    rho = non_negative("rho", rho)
    if (checks.is_traced(rho) or rho) and "rho" not in scheme.method_row.solver_keys:
        raise ValueError(
            f"rho belongs to method {readers_of('rho')}, not to {scheme.method_row.name}"
        )
    return rho


def needs_joint_design(what: str) -> str:
    return f"{what} needs method {METHODS.names(lambda row: row.joint)}, and coordination network"


def _start(options: Options, problem: Problem, start: Any, free_order: bool) -> dict[str, Tensor]:
    if not options.joint:
        raise ValueError(needs_joint_design("start"))
    pair = (start.beamformers, start.quantizers) if isinstance(start, Solution) else start
    beamformers, quantizers = checks.pair("start", pair, "a Solution or " + DESIGN_PAIR)
    arrays = design(problem, "start's ", beamformers=beamformers, quantizers=quantizers)
    if isinstance(start, Solution):
        loads_differ = free_order and options.model.compression.side_information
        own = orders(
            problem,
            start.decoding_order if options.model.utility.fair else None,
            start.decompression_order if loads_differ else None,
        )
        arrays |= {f"start_{name}": order for name, order in own.items()}
    return arrays
