"""Under a fair utility, SIC decodes every design in the order that is best for it."""

import dataclasses
import itertools
import types

import numpy as np
import oracle
import pytest
from kernels import slow
from numpy.testing import assert_allclose

import jcran


def best_of_all_orders(problem, beamformers, quantizers, utility):
    def value(order):
        design = types.SimpleNamespace(beamformers=beamformers, quantizers=quantizers)
        design.decoding_order, design.decompression_order = order, []
        return oracle.utility(utility, problem.weights, oracle.score(problem, design)[0])

    return max(map(value, itertools.permutations(range(len(problem.weights)))))


def test_evaluate_finds_the_best_of_all_orders():
    orders_differ = False
    for seed, snr_db in enumerate([0, 15, 40] * 8):
        clusters = oracle.DISJOINT if seed % 4 == 1 else np.array([[1, 1, 0]] * 4)
        problem = oracle.problem(seed, snr_db=snr_db, streams=2, clusters=clusters)
        problem = dataclasses.replace(problem, weights=problem.weights * [seed != 4, 1, 1, 1])
        beams = 0.1 * oracle.gaussian(np.random.default_rng(seed), 4, 2, 2)
        design = beams, jcran.fill_links(problem, beams)
        rates = {u: jcran.evaluate(problem, *design, utility=u).rates for u in ("log", "min")}
        for utility, own in rates.items():
            found = oracle.utility(utility, problem.weights, own)
            assert_allclose(found, best_of_all_orders(problem, *design, utility), rtol=1e-6)
        orders_differ |= not np.allclose(*rates.values())
    assert orders_differ


@pytest.mark.parametrize(
    ("method", "utility", "effort"),
    [("sca", "log", 1), slow("sca", "log", 0), slow("separate", "min", 0)],
)
def test_a_design_scores_the_same_whoever_hands_it_in(method, utility, effort):
    for seed in range(6):
        problem = oracle.problem(seed)
        found = jcran.solve(problem, method, utility=utility, effort=effort)
        design = found.beamformers, found.quantizers
        own = jcran.solve(problem, lambda _, design=design: design, utility=utility)
        best = best_of_all_orders(problem, *design, utility)
        assert_allclose([found.objective, own.objective], best, atol=1e-4)
        oracle.assert_feasible(problem, found)
