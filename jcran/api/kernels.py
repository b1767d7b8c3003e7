"""The one way in. `solve`, `schedule` and a study all hand their problems to these functions."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jaxtyping import Float

from jcran.api import batch
from jcran.api.batch import Drops
from jcran.base import checks
from jcran.base.checks import Tensor
from jcran.compute.compiler import Kernel
from jcran.compute.execution import UNOBSERVED, Calls
from jcran.compute.primitives import held_constant
from jcran.methods import targets, time_sharing
from jcran.methods.method import Given, Options
from jcran.methods.time_sharing import Limits
from jcran.model.whitened import Design
from jcran.model.whitening import Orders
from jcran.optimisation.ascent import Stopping
from jcran.solution import Schedule, Solution
from jcran.solvers.multiple_access import sum_rate_bound


def prepared(
    options: Options, drops: Callable[[], Drops], double: bool, time_shared: bool
) -> Options:
    """The options with their method ready. A user's own is tried on the first of the drops.

    Designs that are `time_shared` each maximise a weighted sum rate.
    """
    asked = options.for_sum_rate() if time_shared else options
    with jax.enable_x64(double):
        ready = options.method.prepared(lambda: held_constant(drops()).first(), asked)
    return ready.replace(model=options.model)


def solve(drops: Drops, options: Options, calls: Calls = UNOBSERVED) -> Solution:
    return _run(_solve_drop, drops, options, options, calls)


def schedule(drops: Drops, options: Options, limits: Limits, calls: Calls = UNOBSERVED) -> Schedule:
    return _run(_schedule_drop, drops, (options, limits), options, calls)


def upper_bound(
    drops: Drops, stopping: Stopping, calls: Calls = UNOBSERVED
) -> Float[Tensor, "*batch"]:
    return batch.run(_bound_drop, held_constant(drops), held_constant(stopping), calls=calls)


def cheapest_capacities(drops: Drops, options: Options) -> tuple[Float[Tensor, "*batch L"], tuple]:
    return batch.run(_cheapest_drop, drops, options)


def _run(kernel: Kernel, drops: Drops, shared: Any, options: Options, calls: Calls) -> Any:
    """Run the kernel on every drop. No derivative passes through it."""
    method = options.method
    if method.on_host and checks.is_traced(drops, shared):
        raise ValueError(f"inside jit, vmap or grad, method {method.name} must be JAX code")
    drops, shared = held_constant((drops, shared))
    return batch.run(kernel, drops, shared, method.on_host, calls)


def _solve_drop(drop: Drops, options: Options) -> Solution:
    return options.method.solve(drop.problem, _given(drop), options)


def _schedule_drop(drop: Drops, shared: tuple[Options, Limits]) -> Schedule:
    return time_sharing.schedule(drop.problem, _given(drop), *shared)


def _cheapest_drop(drop: Drops, options: Options) -> tuple[Float[Array, " L"], tuple]:
    arrays = drop.arrays
    given = Given(Orders(arrays["decoding_order"], arrays["decompression_order"]))
    added, design = targets.cheapest_capacities(
        drop.problem, arrays["first_bits"], arrays["cost"], given, options
    )
    return added, tuple(design)


def _bound_drop(drop: Drops, stopping: Stopping) -> Float[Array, ""]:
    return sum_rate_bound(drop.problem, stopping)


def _given(drop: Drops) -> Given:
    arrays = drop.arrays
    start = Design(arrays["beamformers"], arrays["quantizers"]) if "beamformers" in arrays else None
    own = Orders(arrays.get("start_decoding_order"), arrays.get("start_decompression_order"))
    orders = Orders(decompression=arrays.get("decompression_order"))
    return Given(orders, start, own, statistics=drop.statistics)
