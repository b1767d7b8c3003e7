"""The greedy start, among far more users than the linear receiver can serve."""

import dataclasses

import jax
import numpy as np
import oracle
import pytest
from helpers import NETWORK
from kernels import slow
from numpy.testing import assert_allclose

import jcran

SHAPE = (3, 40, 2, 2)


def solve(problem, method="sca", **options):
    return jcran.solve(problem, method, receiver="mmse", effort=0, **options)


def served(solution):
    return set(np.flatnonzero(solution.beamformers.any((1, 2))))


def test_the_start_serves_few_users_and_beats_iterations_on_all():
    problems = [oracle.problem(seed, SHAPE, 30, capacity=12) for seed in range(8)]
    greedy = [solve(problem, max_iterations=1) for problem in problems]
    everyone = [solve(problem, max_iterations=4, greedy_start=False) for problem in problems]
    assert all(3 <= len(served(each)) <= 8 for each in greedy)
    assert sum(each.objective for each in greedy) > sum(each.objective for each in everyone)
    oracle.assert_feasible(problems[0], greedy[0], receiver="mmse")


@pytest.mark.parametrize("method", ["sca", slow("separate")])
def test_each_newcomer_adds_most_to_the_rate_without_quantization(method):
    """Only as many users as the shortlist holds have any weight, so it misses nobody."""
    values = oracle.arguments(1, (3, 40, 2, 1), 30) | {"noise": 1e-11}
    values["channel"] = values["channel"] * np.array([1, 0])  # the second antenna is absent
    values["weights"][12:] = 0
    signals = (values["channel"][..., 0] * np.sqrt(values["power"] / 1e-11)[:, None]).swapaxes(0, 1)

    def rate(users):
        columns = signals[users].reshape(len(users), -1)
        errors = np.linalg.inv(np.eye(len(users)) + columns.conj() @ columns.T).diagonal().real
        return -values["weights"][users] @ np.log(errors)

    chosen, reached = [], 0
    while True:
        best = max(set(range(12)) - set(chosen), key=lambda user: rate([*chosen, user]))
        if rate([*chosen, best]) <= reached:
            break
        chosen.append(best)
        reached = rate(chosen)
    assert served(solve(jcran.Problem(**values), method, max_iterations=0)) == set(chosen)


def test_at_low_snr_every_user_starts():
    problem = oracle.problem(0, SHAPE, -20)
    greedy, everyone = (solve(problem, greedy_start=flag) for flag in (True, False))
    assert len(served(greedy)) > 16
    assert_allclose(greedy.rates, everyone.rates, rtol=0, atol=0)


@pytest.mark.slow
def test_a_traced_switch_works_and_one_that_is_off_leaves_its_loop_out():
    problem = oracle.problem(0, SHAPE, 30, capacity=12)

    def rates(problem, flag):
        return solve(problem, max_iterations=1, greedy_start=flag).rates

    with jax.enable_x64():
        traced = jax.jit(rates)
        for flag in (True, False):
            assert_allclose(traced(problem, flag), rates(problem, flag), atol=1e-8)
        on, off = (
            jax.jit(rates, static_argnums=1).lower(problem, flag).as_text().count("stablehlo.while")
            for flag in (True, False)
        )
    assert off < on


def test_the_switch_must_be_a_boolean():
    with pytest.raises(ValueError, match="greedy_start must hold booleans"):
        solve(oracle.problem(0), greedy_start="no")


@pytest.mark.parametrize("first_capacity", [0, 5])
def test_scoring_the_served_users_alone_is_exact(first_capacity):
    capacities = np.array([first_capacity, 6, 7]) + np.array([[0, 0, 0], [0, 1e-3, 0]])
    problem = oracle.problem(0, SHAPE, 30, capacity=capacities)
    solution = solve(problem, tolerance=1e-12)
    assert len(served(solution[0])) <= 8
    oracle.assert_feasible(problem[0], solution[0], receiver="mmse")
    assert_allclose(solution.prices[0, 1], np.diff(solution.objective) / 1e-3, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "greedy"), [("all", True), ("proportional_fair", False)])
def test_only_the_fair_scheduler_starts_every_user_by_default(kind, greedy):
    def rates(flag):
        network = dataclasses.replace(NETWORK, users_per_cell=14)
        solver = jcran.Solver(max_iterations=2, effort=0, greedy_start=flag)
        scheme, scheduler = jcran.Scheme(receiver="mmse"), jcran.Scheduler(kind)
        study = jcran.Study(network, scheme, 120, scheduler=scheduler, solver=solver, drops=1)
        return jcran.simulate(study).rate_mbps.values

    assert (rates(None) == rates(greedy)).all()
    assert (rates(None) != rates(not greedy)).any()
