"""The baseline's choice of each user's BS."""

import dataclasses
import itertools

import kernels
import numpy as np
import oracle
import pytest
from helpers import NETWORK
from kernels import slow
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from jcran import Scheme, Study
from jcran.paper.figures import plan_figures

CELL_FREE = jcran.CellFree(stations=4, users=5, bs_antennas=2, side_m=200, pilot_length=None)
CASES = [("log", "mmse"), slow("min", "mmse"), slow("sum", "sic")]


def value(utility, weights, rates):
    with np.errstate(divide="ignore"):
        if utility == "log":
            return np.exp(weights @ np.log(rates) / weights.sum())
    return weights @ rates if utility == "sum" else (rates / weights).min()


def linear_rates(problem):
    """[L, K], at full power."""
    white = np.linalg.inv(np.linalg.cholesky(problem.noise))[:, None] @ problem.channel
    columns = white[..., 0].swapaxes(1, 2) * np.sqrt(problem.power)[None, None]
    errors = np.linalg.inv(np.eye(len(problem.power)) + oracle.adjoint(columns) @ columns)
    return -np.log2(np.einsum("lkk->lk", errors).real)


def full_power_value(utility, problem, serving):
    rates = linear_rates(problem)[serving, np.arange(len(serving))]
    offered = np.bincount(serving, rates, len(problem.capacity))[serving]
    return value(
        utility, problem.weights, rates * np.minimum(problem.capacity[serving] / offered, 1)
    )


def assert_true_rates(problem, solution, receiver):
    clusters = solution.serving[:, None] == np.arange(len(problem.capacity))
    assert problem.clusters is None or problem.clusters[clusters].all()
    served = dataclasses.replace(problem, clusters=clusters)
    oracle.assert_feasible_baseline(served, solution, receiver)


@pytest.mark.parametrize(("utility", "receiver"), CASES)
def test_it_is_never_below_full_power_at_the_best_stations(utility, receiver):
    problems = jcran.draw_problem(CELL_FREE, np.inf, 12)
    limits = [[np.inf] * 4, [2.0] * 4, [0, 9, 0.1, 9], [0, 0, 0, 5]]
    limits = np.array(limits[: 1 if receiver == "sic" else None])[:, None]
    problems = dataclasses.replace(problems, capacity=limits, weights=[1, 2, 1, 3, 1])
    solutions = jcran.solve(problems, "baseline", receiver=receiver, utility=utility)
    assert (solutions.status == jcran.Status.CONVERGED).all()
    for index in np.ndindex(problems.batch_shape):
        problem, solution = problems[index], solutions[index]
        assert_true_rates(problem, solution, receiver)
        best = (linear_rates(problem) * (problem.capacity > 0)[:, None]).argmax(0)
        least = full_power_value(utility, problem, best)
        assert value(utility, problem.weights, solution.rates) >= least * (1 - 1e-9) > 0


@pytest.mark.parametrize(("utility", "receiver"), CASES)
def test_users_leave_a_narrow_link_for_idle_ones(utility, receiver):
    """Every user is heard best at BS 0, and BS 3 is dead."""
    problems = oracle.stacked(oracle.problem(seed, (4, 5, 2, 1), weights=None) for seed in range(6))
    louder = np.array([5, 1, 1, 9])[None, :, None, None, None] * problems.channel
    problems = dataclasses.replace(problems, channel=louder, capacity=[0.02, 1, 1, 0])
    solutions = jcran.solve(problems, "baseline", receiver=receiver, utility=utility)
    assert (solutions.serving != 3).all()
    for problem, solution in zip(problems, solutions, strict=True):
        every = map(np.array, itertools.product(range(3), repeat=5))
        best = max(full_power_value(utility, problem, serving) for serving in every)
        assert value(utility, problem.weights, solution.rates) > 0.9 * best


def test_it_keeps_within_clusters_that_may_overlap_even_under_sic():
    problem = oracle.problem(3, clusters=oracle.OVERLAPPING, capacity=[50, 1, 0])
    solution = kernels.BASELINE.solve(problem)
    assert_true_rates(problem, solution, "sic")
    assert_array_equal(solution.serving[1:], [1, 0, 2])  # the only live link, or else the only one


@pytest.mark.slow
def test_a_study_gives_the_rates_of_solve():
    scheme = {"receiver": "mmse", "utility": "log"}
    results = jcran.simulate(Study(CELL_FREE, Scheme("baseline", **scheme), 60, drops=6))
    solution = jcran.solve(jcran.draw_problem(CELL_FREE, 60, 6), "baseline", **scheme)
    assert_allclose(results.rate_mbps[0, 0], CELL_FREE.bandwidth_mhz * solution.rates, rtol=1e-4)


@pytest.mark.slow
def test_the_papers_baseline_decodes_each_user_in_its_own_cell():
    scheme = plan_figures([120], [120], [2], [120])[2].schemes[0]
    study = Study(NETWORK, scheme, 20, solver=jcran.Solver(effort=0), drops=4, save_designs=True)
    case = jcran.simulate(study).sel(scheme="baseline/mmse").isel(fronthaul_mbps=0, slot=0)
    problems = jcran.draw_problem(NETWORK, 20, 4)
    problems = dataclasses.replace(problems, clusters=np.eye(3, dtype=bool).repeat(2, 0))
    for drop, problem in enumerate(problems):
        row = case.isel({"drop": drop})
        solution = jcran.Solution(
            row.beamformers.values @ [1, 1j],
            None,
            row.rate_mbps.values / 10,
            row.load_mbps.values / 10,
            None,
            row.decoding_order.values,
            row.decompression_order.values,
            None,
            row.status.values,
        )
        oracle.assert_feasible_baseline(problem, solution, "mmse")
