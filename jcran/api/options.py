"""From the options that `solve` and `schedule` share to what their kernels are given."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jcran.api import arguments, batch
from jcran.api.batch import Drops
from jcran.base import checks, input_warnings
from jcran.base.checks import Tensor
from jcran.compute import derivatives, execution
from jcran.methods import METHODS, readers_of
from jcran.methods.method import DESIGN_PAIR, Given, Settings
from jcran.model.utilities import UTILITIES
from jcran.model.whitened import Design
from jcran.model.whitening import Orders
from jcran.problem import Problem
from jcran.schemes.scheme import Scheme
from jcran.solution import Solution

# The problem brings its own clusters, so a scheme's clustering says only how they are designed.
_COORDINATIONS = {"network": "none", "local": "disjoint"}


def prepared(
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
) -> tuple[Scheme, Drops, Settings]:
    """The arguments are those of `solve`, and are checked here.

    With `time_shared`, the method is checked and prepared for the weighted sum rate.
    """
    wanted = UTILITIES[utility]
    checks.one_of("coordination", coordination, _COORDINATIONS)
    scheme, problem = arguments.scheme_and_problem(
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
    settings = Settings(
        arguments.stopping(max_iterations, tolerance, history),
        _rho(scheme, rho),
        effort=arguments.none_if_off(arguments.count("effort", effort, 0)),
        greedy_start=arguments.switch("greedy_start", greedy_start),
    )
    input_warnings.warn(_narrow_link_warnings(scheme, problem), stacklevel=3)
    arrays = arguments.orders(problem, None, decompression_order)
    if start is not None:
        arrays |= _start(scheme, problem, start, wanted.fair, decompression_order is None)
    drops = Drops(problem, arrays)
    with jax.enable_x64(drops.double):
        scheme, captured = scheme.prepared(derivatives.held_constant(drops).first_problem)
    scheme = dataclasses.replace(scheme, utility=wanted.name)
    return scheme, drops, scheme.method_row.without_unread(settings)._replace(captured=captured)


def _narrow_link_warnings(scheme: Scheme, problem: Problem) -> list[str]:
    """One, if some drop has fronthaul but no link of it holds the fewest integer bits."""
    quantization, limits = scheme.quantization, (problem.capacity, problem.total_capacity)
    if not quantization.quantizer.integer_bits or checks.is_traced(*limits):
        return []
    widest = np.max(limits[0], -1)
    widest = widest if limits[1] is None else np.minimum(widest, limits[1])
    least = quantization.link_loads_bits(problem.channel.shape[-2])[0]
    text = (
        f"quantizer {scheme.quantizer} needs {least:.4g} bits a sample on a link, and in any "
        "total_capacity, for its fewest bits. Where no link has them, every rate is 0"
    )
    return [text] if ((widest > 0) & (widest * (1 + 1e-6) < least)).any() else []


def run(kernel: execution.Kernel, scheme: Scheme, drops: Drops, shared: Any) -> Any:
    """The kernel on every drop. No derivative passes through it."""
    method = scheme.method_row
    if method.on_host and checks.is_traced(drops, shared):
        raise ValueError(f"inside jit, vmap or grad, method {method.name} must be JAX code")
    drops, shared = derivatives.held_constant((drops, shared))
    return batch.run(kernel, scheme, drops, shared, method.on_host)


def given_with(drop: Drops) -> Given:
    arrays: dict[str, Any] = drop.arrays
    start = Design(arrays["beamformers"], arrays["quantizers"]) if "beamformers" in arrays else None
    own = Orders(arrays.get("start_decoding_order"), arrays.get("start_decompression_order"))
    return Given(Orders(decompression=arrays.get("decompression_order")), start, own)


def _rho(scheme: Scheme, rho: Any) -> Any:
    """None where it is zero, so that the kernel has no proximal term."""
    rho = arguments.none_if_off(arguments.non_negative("rho", rho))
    if rho is not None and "rho" not in scheme.method_row.solver_keys:
        raise ValueError(
            f"rho belongs to method {readers_of('rho')}, not to {scheme.method_row.name}"
        )
    return rho


def needs_joint_design(what: str) -> str:
    return f"{what} needs method {METHODS.names(lambda row: row.joint)}, and coordination network"


def _start(
    scheme: Scheme, problem: Problem, start: Any, fair: bool, free_order: bool
) -> dict[str, Tensor]:
    if not scheme.joint:
        raise ValueError(needs_joint_design("start"))
    pair = (start.beamformers, start.quantizers) if isinstance(start, Solution) else start
    beamformers, quantizers = checks.pair("start", pair, "a Solution or " + DESIGN_PAIR)
    arrays = arguments.design(problem, "start's ", beamformers=beamformers, quantizers=quantizers)
    if isinstance(start, Solution):
        loads_differ = free_order and scheme.compression_row.side_information
        own = arguments.orders(
            problem,
            start.decoding_order if fair else None,
            start.decompression_order if loads_differ else None,
        )
        arrays |= {f"start_{name}": order for name, order in own.items()}
    return arrays
