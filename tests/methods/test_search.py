"""`effort`: the search for the users to serve."""

import dataclasses
import itertools

import jax
import kernels
import numpy as np
import oracle
import pytest
from kernels import slow
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from jcran.solvers import working_set

ROUNDING = 1e-9  # between the kernel with the search and the one without


def drops(count, shape=(3, 4, 2, 2), snr_db=40, **changes):
    each = [oracle.arguments(seed, shape, snr_db) for seed in range(count)]
    return jcran.Problem(**{key: np.stack([one[key] for one in each]) for key in each[0]} | changes)


@pytest.mark.parametrize(
    ("options", "changes"),
    [
        ({}, {}),
        slow({}, {"capacity": np.inf, "total_capacity": 20}),
        slow({"method": "separate"}, {"shape": (3, 8, 2, 2)}),
        slow({"method": "separate", "receiver": "sic"}, {"clusters": oracle.DISJOINT}),
        slow({"method": "baseline"}, {}),
        slow({"coordination": "local"}, {"clusters": oracle.DISJOINT}),
    ],
    ids=["sca", "budget", "separate", "separate_sic", "baseline", "local"],
)
def test_more_effort_never_ends_lower(options, changes):
    problem, options = drops(24, **changes), {"receiver": "mmse"} | options
    ascent = jcran.solve(problem, effort=0, history=True, **options).objective
    found = np.array([jcran.solve(problem, effort=n, **options).objective for n in (1, 2, 3, 8)])
    assert (np.diff(found, axis=0) >= 0).all() and (found[0] >= ascent * (1 - ROUNDING)).all()
    assert (found[-1] > 1.01 * ascent).any()


def test_on_tiny_problems_it_matches_trying_every_set_of_users():
    problem = drops(24, capacity=[30, 4, 4])
    sets = np.array(list(itertools.product([0, 1], repeat=4)))[1:, None]
    # A user of weight 0 is switched off, so each ascent serves some of its own set.
    of_sets = dataclasses.replace(problem, weights=sets * problem.weights[None])
    every_set = kernels.LINEAR_ASCENT.solve(of_sets).objective.max(0)
    ascent = kernels.LINEAR_ASCENT.solve(problem).objective
    search = kernels.LINEAR.solve(problem, effort=16).objective
    assert (ascent / every_set).min() < 0.9
    assert (search / every_set).min() > 0.999


@pytest.mark.parametrize(
    ("compression", "receiver", "changes", "single"),
    [
        ("single_user", "mmse", {}, False),
        slow("wyner_ziv", "mmse", {"streams": 2}, True),
        slow("single_user", "mmse", {"clusters": ~np.eye(3, dtype=bool)[np.arange(40) % 3]}, False),
    ],
    ids=["plain", "wyner_ziv_two_streams_float32", "clusters"],
)
def test_exchanges_gain_among_many_users(compression, receiver, changes, single):
    problem = drops(8, kernels.CROWDED, 25, capacity=12, **changes)
    if single:
        problem = dataclasses.replace(problem, channel=problem.channel.astype(np.complex64))
    ascent, search = (
        jcran.solve(problem, "sca", compression, receiver, effort=n, history=n > 0) for n in (0, 1)
    )
    assert (search.objective >= ascent.objective * (1 - ROUNDING)).all()
    assert (search.objective > 1.02 * ascent.objective).any()
    assert (np.diff(search.history) >= 0).all()
    assert_allclose(search.history[:, -1], search.objective, rtol=1e-4 if single else 1e-9)
    for drop in range(3):
        atol = 1e-3 if single else 1e-6
        oracle.assert_feasible(problem[drop], search[drop], compression, receiver, atol)


@pytest.mark.slow
def test_an_exchange_that_the_ascent_undoes_is_not_made_again():
    network = jcran.Network()
    weights = np.exp(0.5 * np.random.default_rng(0).standard_normal((8, network.users)))
    problem = dataclasses.replace(jcran.draw_problem(network, 120, 8), weights=weights)
    ascent, search = (
        jcran.solve(problem, receiver="mmse", effort=n, greedy_start=False) for n in (0, 1)
    )
    assert search.objective.sum() > 1.07 * ascent.objective.sum()
    assert (search.iterations < ascent.iterations + 120).all()


@pytest.mark.slow
def test_the_working_set_loses_nothing(patch_tracing):
    problem = drops(8, kernels.CROWDED, 25, capacity=12)
    small = jcran.solve(problem, receiver="mmse", effort=0)
    patch_tracing(working_set, "_LEAST_SIZE", 40)
    whole = jcran.solve(problem, receiver="mmse", effort=0)
    kept, all_kept = ((each.beamformers != 0).any((2, 3)).sum(1) for each in (small, whole))
    assert kept.max() <= 16 < all_kept.max()
    assert small.objective.sum() > 0.995 * whole.objective.sum()


def test_a_drop_gets_the_same_design_in_any_batch():
    problem = drops(24)
    together = jcran.solve(problem, receiver="mmse", effort=3)
    for drop in (5, 17):
        assert_array_equal(
            jcran.solve(problem[drop], receiver="mmse", effort=3).rates, together.rates[drop]
        )


@pytest.mark.slow
def test_each_drop_may_have_its_own_effort_under_vmap():
    problem = drops(24)
    together = jcran.solve(problem, receiver="mmse", effort=3)

    def objective(problem, effort):
        return jcran.solve(problem, receiver="mmse", effort=effort).objective

    efforts = 3 * (np.arange(24) % 2)
    with jax.enable_x64():
        mapped = jax.jit(jax.vmap(objective))(problem, efforts)
    assert_allclose(mapped, np.where(efforts, together.objective, objective(problem, 0)), rtol=1e-4)


def test_each_level_beyond_the_first_has_its_own_iterations():
    problem = drops(24)
    for effort, expected in ((0, 7), (1, 7), (3, 21)):
        solution = jcran.solve(
            problem, "sca", "single_user", "mmse", 7, 0, effort=effort, history=not effort
        )
        assert_array_equal(solution.iterations, expected)
        assert_array_equal(solution.status, jcran.Status.OUT_OF_ITERATIONS)


def test_the_papers_algorithm_does_not_search():
    problem = drops(4)
    one, other = (kernels.PLAIN.solve(problem, effort=n) for n in (0, 8))
    assert_array_equal(one.beamformers, other.beamformers)


@pytest.mark.slow
def test_the_default_effort_does_not_lower_proportional_fairness():
    study = jcran.Study(
        jcran.Network(sites=7, cooperating_sites=1, users_per_cell=5),
        [jcran.Scheme(receiver="mmse")],
        scheduler=jcran.Scheduler("proportional_fair"),
        drops=6,
    )
    ascent, search = (
        np.log(jcran.simulate(dataclasses.replace(study, solver=solver)).rate_mbps).mean()
        for solver in (jcran.Solver(effort=0), jcran.Solver())
    )
    assert search > ascent + 0.01
