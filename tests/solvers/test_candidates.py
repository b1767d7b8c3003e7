"""Wyner-Ziv links that are scaled to capacity at once."""

import kernels
import oracle
import pytest
from kernels import Kernel, slow
from numpy.testing import assert_allclose

import jcran


@pytest.mark.parametrize(
    "given", [{"clusters": oracle.DISJOINT}, slow({})], ids=["clusters", "whole"]
)
def test_a_history_holds_the_true_objectives_of_feasible_designs(given):
    kernel = Kernel(kernels.DISJOINT_SIC.options, given=given)
    problem = kernel.problem(3, snr_db=25, capacity=3)
    cut_short = [kernel.solve(problem, max_iterations=limit) for limit in range(6)]
    for solution in cut_short:
        kernel.assert_feasible(problem, solution, atol=1e-9)
        assert_allclose(solution.fronthaul, 3, atol=1e-9)
    expected = [oracle.objective(problem, each) for each in cut_short]
    assert_allclose(cut_short[-1].history, expected, rtol=1e-10)


def test_many_narrow_links_that_hear_the_same_reach_the_cut_set_bound():
    """Here each load depends so much on the earlier ones that scaling at once goes astray."""
    for seed in range(8):
        problem = oracle.problem(seed, (8, 2, 2, 2), snr_db=80, capacity=1.5, weights=1)
        solution = kernels.WYNER_ZIV.solve(problem)
        assert solution.status == jcran.Status.CONVERGED
        assert solution.rates.sum() == pytest.approx(12, abs=1e-3)
