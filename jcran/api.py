"""The public functions: they check their input, choose the precision and map over the batch."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jcran import drop
from jcran.base import checks
from jcran.compute.execution import Kernel, cast, check_precision, map_drops, on_cpu, run_batch
from jcran.model.whitened import Design
from jcran.model.whitening import Orders
from jcran.options import MAX_ITERATIONS, TOLERANCE, Options
from jcran.problem import RANKS, Problem, broadcast, overlap
from jcran.solution import Evaluation, Solution, Tensor
from jcran.solvers.bound import BOUND_ITERATIONS, BOUND_TOLERANCE
from jcran.solvers.stopping import Stopping


def solve(
    problem: Problem,
    method: str = "sca",
    compression: str = "single_user",
    receiver: str = "sic",
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    *,
    coordination: str = "network",
    decompression_order: Any = None,
    rho: float = 0.0,
    history: bool = False,
) -> Solution:
    """Design the beamformers and quantizers that maximise the weighted sum rate.

    Args:
        method: `sca`, `sca_plain`, `separate`, `lbfgs` or `baseline`.
        compression: `single_user`, `wyner_ziv` or `wyner_ziv_pooled`.
        receiver: `mmse` or `sic`.
        tolerance: Stop when iterations gain less than this share of the objective each.
        coordination: `local` designs each disjoint cluster alone, `network` all together.
        decompression_order: [..., L]. The default is the paper's heuristic.
        rho: `sca_plain`'s proximal weight, for unit noise and a largest user weight of 1.
        history: Whether to record the objective after each iteration.

    >>> import numpy as np, jcran
    >>> problem = jcran.Problem(np.ones((1, 1, 1, 1)), power=15, noise=1, capacity=2)
    >>> round(float(jcran.solve(problem).rates[0]), 4)  # log2((1 + 15) / (1 + 15 / 2**2))
    1.7521
    """
    options = Options(method, compression, receiver, coordination)
    problem = _checked(problem, options)
    stopping = _stopping(max_iterations, tolerance, history)
    rho = _non_negative("rho", rho)
    if checks.is_traced(rho) or rho > 0:
        if method != "sca_plain":
            raise ValueError(f"rho belongs to method sca_plain, not to {method}")
        settings = drop.Settings(stopping, rho)
    else:
        settings = drop.Settings(stopping)
    extras = _orders(problem, None, decompression_order)
    return _run(_solve_one, options, problem, extras, settings)


def evaluate(
    problem: Problem,
    beamformers: Any,
    quantizers: Any,
    compression: str = "single_user",
    receiver: str = "sic",
    *,
    decoding_order: Any = None,
    decompression_order: Any = None,
) -> Evaluation:
    """Score any design by the exact formulas, and say whether it is feasible.

    Args:
        beamformers: V, [..., K, M, d].
        quantizers: A, [..., L, N, N]. For a quantization noise Q, pass `inv(cholesky(Q))`.
        decoding_order: [..., K]. Both orders default to those that `solve` would use.
    """
    options = Options("sca", compression, receiver)
    problem = _checked(problem, options)
    stations, users, antennas, user_antennas = problem.channel.shape[-4:]
    extras = _orders(problem, decoding_order, decompression_order)
    for name, value, shape, axes in (
        ("beamformers", beamformers, (users, user_antennas, problem.streams), "K, M, d"),
        ("quantizers", quantizers, (stations, antennas, antennas), "L, N, N"),
    ):
        extras[name] = checks.numeric(name, value, "iufc")
        checks.trailing(name, extras[name], shape, axes)
        checks.everywhere(name, extras[name], np.isfinite, "finite")
    return _run(_evaluate_one, options, problem, extras, None)


def upper_bound(
    problem: Problem, max_iterations: int = BOUND_ITERATIONS, tolerance: float = BOUND_TOLERANCE
) -> Float[Tensor, "*batch"]:
    """The cut-set bound on the sum rate, in bits per complex sample. It ignores the weights.

    It holds for any receiver, compression, clusters and number of streams, and however early the
    iterations stop. `tolerance` is the relative duality gap to which each cut is solved.
    """
    options = Options(receiver="mmse")
    return _run(
        _bound_one, options, _checked(problem, options), {}, _stopping(max_iterations, tolerance)
    )


def _solve_one(options: Options, given: tuple[Problem, dict], settings: drop.Settings) -> Solution:
    problem, extras = given
    return drop.solve_drop(
        problem, Orders(None, extras.get("decompression_order")), settings, options
    )


def _evaluate_one(options: Options, given: tuple[Problem, dict], _: None) -> Evaluation:
    problem, extras = given
    orders = Orders(extras.get("decoding_order"), extras.get("decompression_order"))
    return drop.evaluate_drop(
        problem, orders, Design(extras["beamformers"], extras["quantizers"]), options
    )


def _bound_one(_: Options, given: tuple[Problem, dict], stopping: Stopping) -> jax.Array:
    return drop.bound_drop(given[0], stopping)


def _checked(problem: Problem, options: Options) -> Problem:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jcran.Problem, not {type(problem).__name__}")
    clusters = problem.clusters
    visible = clusters is not None and not checks.is_traced(clusters)
    if visible and np.all(clusters) and options.coordination == "network":
        problem, clusters, visible = problem.with_arrays(clusters=None), None, False
    overlapping = (
        visible and options.needs_disjoint_clusters and bool(overlap(np.asarray(clusters)).any())
    )
    options.check_structure(clusters is not None, overlapping, problem.total_capacity is not None)
    return problem


def _non_negative(name: str, value: Any) -> Any:
    array = checks.numeric(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a single number")
    checks.everywhere(name, array, lambda a: np.isfinite(a) & (a >= 0), "finite, and zero or more")
    return array * 1.0


def _stopping(max_iterations: Any, tolerance: Any, history: bool = False) -> Stopping:
    if history or not checks.is_traced(max_iterations):
        max_iterations = checks.whole_number("max_iterations", max_iterations, 0)
    blank: Any = np.zeros(max_iterations + 1) if history else None
    return Stopping(max_iterations, _non_negative("tolerance", tolerance), blank)


def _orders(problem: Problem, decoding: Any, decompression: Any) -> dict[str, Tensor]:
    stations, users = problem.channel.shape[-4:-2]
    given = {"decoding_order": (decoding, users), "decompression_order": (decompression, stations)}
    return {
        name: checks.order(name, *entry) for name, entry in given.items() if entry[0] is not None
    }


_EXTRA_RANKS = dict(decoding_order=1, decompression_order=1, beamformers=3, quantizers=3)
_COMPLEX = ("channel", "noise", "beamformers", "quantizers")


def _run(
    kernel: Kernel, options: Options, problem: Problem, extras: dict[str, Tensor], shared: Any
) -> Any:
    """Call `kernel` on every drop, in the channel's precision."""
    double = problem.channel.dtype not in (np.float16, np.float32, np.complex64)
    check_precision(double)
    nested = checks.is_traced(problem, extras, shared)
    with jax.enable_x64(double):
        arrays = broadcast(problem.arrays() | extras, RANKS | _EXTRA_RANKS)
        batch = arrays["channel"].shape[:-4]
        for name, array in arrays.items():
            if name != "clusters" and not name.endswith("order"):
                array = array.astype(complex if name in _COMPLEX else float, copy=False)
            arrays[name] = array.reshape(math.prod(batch), *array.shape[len(batch) :])
        extras = {name: arrays.pop(name) for name in extras}
        drops = problem.with_arrays(**arrays), extras
        if nested:
            drops, shared = jax.tree.map(
                lambda leaf: cast(jnp.asarray(leaf), double), (drops, shared)
            )
            result = _map_in_trace(kernel, options, drops, shared, not on_cpu())
        else:
            result = run_batch(kernel, options, drops, shared, double)
        return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)


_map_in_trace = jax.jit(map_drops, static_argnums=(0, 1, 4))
