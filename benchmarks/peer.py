"""The paper's workflow: plain WMMSE-SCA, with each convex step solved by CVXPY and Clarabel.

It is both the peer in speed comparisons and an oracle for tests, so it shares no code with the
library. Everything is whitened and in nats; see `peer_model` for the conventions.
"""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from jaxtyping import Complex, Float

from benchmarks.peer_cones import (
    DirectBeamformers,
    LiftedBeamformers,
    QuantizationNoise,
    combine,
    hermitian_basis,
)
from benchmarks.peer_model import (
    Beamformers,
    Covariances,
    Instance,
    adjoint,
    load_bound,
    log_det,
    rate_bound,
    weighted_sum_rate,
)

__all__ = ["Instance", "Step", "convex_step", "mac_capacity", "weighted_sum_rate"]

_Forms = tuple[DirectBeamformers | LiftedBeamformers, QuantizationNoise]

_CLARABEL_TOLERANCE = 1e-8
# Tried in turn: shorter steps get past the occasional stall on an exponential cone.
_TUNINGS: tuple[dict[str, Any], ...] = (
    {},
    {"equilibrate_enable": False, "max_step_fraction": 0.9},
    {"max_step_fraction": 0.8, "min_switch_step_length": 0.9},
)
# Nearly twice as fast, and accurate enough for problems whose cones are all small.
_UNREFINED = {"equilibrate_enable": False, "iterative_refinement_enable": False}
# CVXPY compiles in memory proportional to variables times parameters: 5 GB at L x K = 21 x 420.
_MAX_COMPILED_LK2 = 4_000_000


class Step(NamedTuple):
    """The optimum of one surrogate. `value` bounds the new weighted sum rate from below."""

    beamformers: Beamformers
    quantization_noise: Covariances
    value: float


class _Program(NamedTuple):
    problem: cp.Problem
    variables: tuple[cp.Variable, cp.Variable]


_COMPILED: dict[Hashable, tuple[_Program, list[dict[str, cp.Parameter]]]] = {}


def convex_step(
    instance: Instance,
    beamformers: Beamformers,
    quantization_noise: Covariances,
    *,
    tolerance: float | None = None,
) -> Step:
    """Maximise the surrogate that is tight at the given point.

    `tolerance` is Clarabel's gap and feasibility tolerance, loosened as far as 1e-8 if Clarabel
    stalls. None keeps its defaults, under which an almost solved problem also counts. Any other
    outcome raises `cvxpy.SolverError`. The first call with given shapes and options may compile
    a problem that later calls share, so calls must not run in parallel threads.
    """
    scale = float(np.mean(instance.weights)) or 1.0
    scaled = replace(instance, weights=instance.weights / scale, rho=instance.rho / scale)
    rate = rate_bound(scaled, beamformers, quantization_noise)
    load = load_bound(scaled, beamformers, quantization_noise)
    lifted = beamformers.shape[1:] == (2, 1)
    beams = (LiftedBeamformers if lifted else DirectBeamformers)(rate, load, beamformers)
    noise = QuantizationNoise(scaled, rate, load, quantization_noise)

    fits = len(quantization_noise) * len(beamformers) ** 2 <= _MAX_COMPILED_LK2
    build = _refill if lifted and fits and instance.rho == 0 else _build
    program = build(instance, (beams, noise), [beams.data, noise.data, _budgets(instance)])
    quick = lifted and tolerance is None and instance.rho == 0 and not noise.semidefinite
    _solve(program.problem, tolerance, (_UNREFINED, *_TUNINGS) if quick else _TUNINGS)

    new_beamformers = beams.recover(np.asarray(program.variables[0].value))
    new_noise = noise.recover(np.asarray(program.variables[1].value))
    proximal = instance.rho * float(np.sum(np.abs(new_noise - quantization_noise) ** 2))
    value = scale * rate(new_beamformers, new_noise) - proximal
    return Step(new_beamformers, new_noise, value)


def mac_capacity(
    channel: Complex[np.ndarray, "L K N M"], weights: Float[np.ndarray, " K"]
) -> float:
    """The largest weighted sum rate in nats with SIC, any input covariances and no quantization."""
    increments = np.diff(weights, prepend=0.0)
    if np.any(increments < 0):
        raise ValueError("weights must be non-negative and ascending")
    _, users, _, antennas = channel.shape
    stacked = channel.swapaxes(0, 1).reshape(users, -1, antennas)
    elements = hermitian_basis(antennas)
    x = cp.Variable((users, antennas**2))
    rate: cp.Expression = cp.Constant(0.0)
    for k in np.flatnonzero(increments):
        rate += increments[k] * _sum_rate(stacked[k:], elements, x[k:])
    constraints = [combine(elements, x[k]) >> 0 for k in range(users)]
    problem = cp.Problem(cp.Maximize(rate), [*constraints, cp.sum(x[:, :antennas], axis=1) <= 1])
    _solve(problem, 1e-9)
    return float(np.asarray(problem.value))


def _sum_rate(
    channels: Complex[np.ndarray, "K LN M"], elements: Complex[np.ndarray, "n M M"], x: Any
) -> cp.Expression:
    """log det(I + sum_k H_k K_k H_k^H), whitened by its argument at K_k = I for accuracy."""
    size = channels.shape[1]
    whitener = np.linalg.inv(
        np.linalg.cholesky(np.eye(size) + (channels @ adjoint(channels)).sum(0))
    )
    gains = (whitener @ channels)[:, None]
    signals = (gains @ elements @ adjoint(gains)).reshape(-1, size, size)
    matrices = np.concatenate([[whitener @ adjoint(whitener)], signals])
    covariance = combine(matrices, cp.hstack([np.ones(1), cp.vec(x, order="C")]))
    return cp.log_det(covariance) / 2 - 2 * log_det(whitener)


def _budgets(instance: Instance) -> dict[str, np.ndarray]:
    capacity, total = np.asarray(instance.capacity_nats, float), instance.total_capacity_nats
    if total is None:
        return {"capacity": capacity}
    # Loads are non-negative, so a capacity above the total never binds and may be infinite.
    return {"capacity": np.minimum(capacity, total + 1), "total": np.array(float(total))}


def _build(instance: Instance, forms: _Forms, data: Sequence[Mapping[str, Any]]) -> _Program:
    beams, noise, budgets = forms[0].terms(data[0]), forms[1].terms(data[1]), data[2]
    loads = beams.loads + noise.loads
    excess = loads - budgets["capacity"]
    if instance.compression == "wyner_ziv_pooled":
        excess = cp.cumsum(excess)
    constraints = [*beams.constraints, *noise.constraints, excess <= 0]
    if "total" in budgets:
        constraints.append(cp.sum(loads) <= budgets["total"])
    problem = cp.Problem(cp.Minimize(beams.cost + noise.cost), constraints)
    return _Program(problem, (beams.variable, noise.variable))


def _refill(instance: Instance, forms: _Forms, data: Sequence[Mapping[str, Any]]) -> _Program:
    """Like `_build`, but as a parametrised problem that is compiled once."""
    key = (instance.channel.shape, instance.compression, instance.total_capacity_nats is None)
    if key not in _COMPILED:
        blank = [{name: cp.Parameter(a.shape) for name, a in group.items()} for group in data]
        _COMPILED[key] = _build(instance, forms, blank), blank
    program, parameters = _COMPILED[key]
    for slots, group in zip(parameters, data, strict=True):
        for name, array in group.items():
            slots[name].save_value(array)
    return program


def _solve(
    problem: cp.Problem, tolerance: float | None, tunings: Sequence[dict[str, Any]] = _TUNINGS
) -> None:
    """Solve in place, with each tolerance and tuning in turn until Clarabel succeeds."""
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    accepted = ("Solved", "AlmostSolved") if tolerance is None else ("Solved",)
    for target, tuning in product(_targets(tolerance), tunings):
        settings = {"input_sparse_dropzeros": True, **tuning}
        settings |= dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), target)
        result = chain.solve_via_data(problem, data, warm_start=False, solver_opts=settings)
        if str(result.status) in accepted:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.unpack_results(result, chain, inverse)
            return
    raise cp.SolverError(f"Clarabel ended with status {result.status}")


def _targets(tolerance: float | None) -> list[float]:
    """The tolerances to try in turn, as rounding can stall Clarabel short of a tight one."""
    if tolerance is None:
        return [_CLARABEL_TOLERANCE]
    looser = [x for x in (1e-11, 1e-10, 1e-9, 3e-9, _CLARABEL_TOLERANCE) if x > tolerance]
    return [tolerance, *looser]
