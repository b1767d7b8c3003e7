import dataclasses
import itertools

import kernels
import numpy as np
import oracle
import pytest

import jcran


def every_cut(problem):
    values = []
    for cut in map(np.array, itertools.product([False, True], repeat=len(problem.capacity))):
        heard = dataclasses.replace(problem, channel=problem.channel * ~cut[:, None, None, None])
        values.append(problem.capacity[cut].sum() + oracle.water_filling_capacity(heard))
    return min(values)


def test_it_is_the_least_of_all_cuts_and_stays_valid_when_stopped_early():
    problem = oracle.problem(0, capacity=[1, 30, 9])
    exact = every_cut(problem)
    assert exact < min(problem.capacity.sum(), oracle.water_filling_capacity(problem)) - 0.5
    assert exact - 1e-9 <= jcran.upper_bound(problem, tolerance=1e-6) <= exact * (1 + 2e-6)
    assert jcran.upper_bound(problem, max_iterations=0) > exact + 0.01


@pytest.mark.parametrize(
    "kernel",
    [kernels.SIC, kernels.WYNER_ZIV, kernels.TWO_STREAMS, kernels.LBFGS, kernels.SEPARATE],
    ids=str,
)
def test_no_method_exceeds_it(kernel):
    rng = np.random.default_rng(0)
    for seed in range(10):
        snr_db, capacity = rng.uniform(-10, 50), np.exp(rng.uniform(-2, 4, 3))
        problem = kernel.problem(seed, snr_db, capacity=capacity, weights=None)
        assert kernel.solve(problem).rates.sum() <= jcran.upper_bound(problem)


@pytest.mark.parametrize(("capacity", "snr_db"), [(0.01, 45), (np.inf, 15)])
def test_it_is_tight_at_both_ends(capacity, snr_db):
    problem = oracle.problem(1, snr_db=snr_db, capacity=capacity, streams=2, weights=None)
    assert kernels.TWO_STREAMS.solve(problem).rates.sum() == pytest.approx(
        jcran.upper_bound(problem), rel=2e-3
    )


def test_the_search_finds_a_mixed_cut_among_many_stations():
    capacity = np.where(np.arange(8) < 6, 0.05, np.inf)
    problem = oracle.problem(2, (8, 3, 1, 2), capacity=capacity, weights=None)
    heard = dataclasses.replace(
        problem, channel=problem.channel * (capacity > 1)[:, None, None, None]
    )
    assert jcran.upper_bound(problem) == pytest.approx(
        0.3 + oracle.water_filling_capacity(heard), rel=2e-3
    )


def test_a_shared_budget_caps_it():
    assert jcran.upper_bound(oracle.problem(0, capacity=np.inf, total_capacity=2.5)) == 2.5


def test_it_stays_a_bound_where_rounding_hides_the_noise():
    assert jcran.upper_bound(oracle.problem(0, snr_db=200, capacity=[1, 2, 3])) == pytest.approx(6)
    assert jcran.upper_bound(oracle.problem(0, snr_db=200, capacity=np.inf)) == np.inf
