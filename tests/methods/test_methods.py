"""Clusters, the baseline, prices and the shared budget."""

import dataclasses

import jax
import kernels
import numpy as np
import oracle
import pytest
from kernels import Kernel, embedded, slow
from numpy.testing import assert_allclose
from oracle import DISJOINT

import jcran

TIGHT = {"tolerance": 1e-10, "max_iterations": 3000}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compression", "receiver"), [("single_user", "mmse"), ("wyner_ziv", "sic")]
)
def test_clusters_of_all_stations_equal_no_clustering(compression, receiver):
    given = oracle.arguments(0)

    def rates(clusters):  # traced, so that the clustered kernels do run
        return jcran.solve(
            jcran.Problem(**given, clusters=clusters), "sca", compression, receiver
        ).rates

    with jax.enable_x64():
        assert_allclose(jax.jit(rates)(np.ones((4, 3), bool)), rates(None), atol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "gaining_share"),
    [
        (kernels.DISJOINT_SIC, 0.6),
        slow(
            Kernel(kernels.PLAIN.options, (3, 16, 2, 2), {"clusters": np.tile(DISJOINT, (4, 1))}),
            0.99,
        ),
        slow(Kernel(kernels.LBFGS.options, given={"clusters": DISJOINT}), 0.6),
    ],
    ids=str,
)
def test_disjoint_clusters_are_scored_by_their_own_stations(kernel, gaining_share):
    problem = kernel.problem(1)
    solution = kernel.solve(problem, max_iterations=15, tolerance=0)
    kernel.assert_feasible(problem, solution)
    assert (np.diff(solution.history) > 0).mean() > gaining_share


@pytest.mark.slow
def test_large_clusters_do_not_deadlock_when_differentiated_on_every_core():
    problem = oracle.problem(
        0, (7, 60, 4, 1), clusters=np.arange(7) < np.full((60, 1), 6), capacity=np.full((4, 7), 9)
    )
    assert (
        jcran.solve(problem, "lbfgs", receiver="mmse", max_iterations=20).iterations == 20
    ).all()


@pytest.mark.parametrize("error_scale", [0, 1])
def test_local_design_is_made_alone_and_scored_under_the_true_interference(error_scale):
    """The users outside a cluster, and their errors, count as noise at full power."""
    problem = kernels.LOCAL.problem(2, snr_db=20)
    problem = dataclasses.replace(problem, channel_error=error_scale * problem.channel_error)
    local = kernels.LOCAL.solve(problem, **TIGHT)
    kernels.LOCAL.assert_feasible(problem, local)
    assert_allclose(local.fronthaul, problem.capacity)

    outside, power = problem.channel[:, 1::2], problem.power[1::2, None, None]
    disturbance = outside @ oracle.adjoint(outside) / 2 + problem.channel_error[:, 1::2]
    noise = problem.noise + (power * disturbance).sum(1)
    alone = dataclasses.replace(problem, noise=noise, power=problem.power * [1, 0, 1, 0])
    believed = kernels.ESTIMATED_CLUSTERS.solve(alone, **TIGHT)
    covariances = [v @ oracle.adjoint(v) for v in (local.beamformers, believed.beamformers)]
    assert_allclose(covariances[0][::2], covariances[1][::2], atol=1e-4)
    assert abs(local.rates - believed.rates)[::2].max() > 0.01


@pytest.mark.parametrize("receiver", [slow("mmse"), "sic"])
def test_the_baseline_decodes_at_one_station_within_its_link(receiver):
    serving = np.eye(3, dtype=bool)[[0, 1, 2, 0]]
    problem = oracle.problem(3, clusters=serving, capacity=[1, 50, 50], snr_db=25)
    solution = jcran.solve(problem, "baseline", receiver=receiver, effort=0)
    oracle.assert_feasible_baseline(problem, solution, receiver)
    assert solution.fronthaul[0] == 1 and (solution.fronthaul[1:] < 50).all()


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.SIC,
        kernels.LINEAR,
        kernels.WYNER_ZIV.but(decompression_order=[1, 0, 2]),
        slow(kernels.WYNER_ZIV_LINEAR.but(decompression_order=[1, 0, 2])),
    ],
    ids=str,
)
def test_prices_match_finite_differences(kernel):
    for capacity in ([3.0, 5.0, 7.0], [0.0, 5.0, 4.0]):
        nudged = capacity + 0.01 * np.vstack([np.zeros(3), np.eye(3)])
        problem = oracle.problem(4, capacity=nudged)
        solution = kernel.solve(problem, **TIGHT)
        values = oracle.objective(problem, solution)
        assert_allclose(solution.prices[0], (values[1:] - values[0]) / 0.01, rtol=0.05)


@pytest.mark.parametrize("kernel", [kernels.WYNER_ZIV, slow(kernels.LINEAR)], ids=str)
def test_the_optimised_split_is_never_worse_than_the_equal_one(kernel):
    shared = kernel.drops(12, capacity=np.inf, total_capacity=9)
    best, equal = kernel.solve(shared), kernel.solve(kernel.drops(12, capacity=3))
    for problem, solution in zip(shared, best, strict=True):
        kernel.assert_feasible(problem, solution)
    gains = best.objective / equal.objective
    assert min(gains) >= 1 - 1e-9 and np.mean(gains) > 1.01
    for capacity, total in (([1, np.inf, 2], 9), ([1, 2, 3], np.inf), ([0, 4, np.inf], 5), (5, 0)):
        capped = oracle.problem(0, capacity=capacity, total_capacity=total)
        solution = kernel.solve(capped)
        kernel.assert_feasible(capped, solution)
        assert solution.fronthaul.sum() == pytest.approx(
            min(total, capped.capacity.sum()), abs=1e-3
        )


@pytest.mark.parametrize(("snr", "capacity"), [(1, 1), (10, 2), (100, 3), (1000, 8)])
def test_two_equal_stations_share_a_wyner_ziv_budget(snr, capacity):
    problem = jcran.Problem(np.ones((2, 1, 1, 1)), snr, 1, np.inf, total_capacity=2 * capacity)
    x = 2.0 ** (2 * capacity)
    expected = np.log2(1 + 2 * snr / x * (x + snr - np.sqrt(snr**2 + (1 + 2 * snr) * x)))
    assert kernels.BUDGET.solve(embedded(problem)).rates[0] == pytest.approx(expected, rel=1e-3)
