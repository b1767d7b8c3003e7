import dataclasses

import kernels
import numpy as np
import oracle
import pytest
from kernels import slow
from numpy.testing import assert_allclose

import jcran

CASES = [
    ("sca", "wyner_ziv", "sic"),
    slow("sca", "single_user", "mmse"),
    slow("sca_plain", "wyner_ziv", "sic"),
    slow("lbfgs", "wyner_ziv", "sic"),
]


@pytest.mark.parametrize(("method", "compression", "receiver"), CASES)
def test_it_goes_on_from_the_start_and_never_ends_below_it(method, compression, receiver):
    options = {"compression": compression, "receiver": receiver, "effort": int(receiver == "mmse")}

    def solve(start, iterations):
        solution = jcran.solve(problem, method, max_iterations=iterations, start=start, **options)
        oracle.assert_feasible(problem, solution, compression, receiver, atol=1e-5)
        assert solution.objective == pytest.approx(oracle.objective(problem, solution))
        return solution

    for seed in range(6):
        problem = oracle.problem(seed, snr_db=30, capacity=[[4, 6, 8], [0, np.inf, 3]][seed % 2])
        early, late = (jcran.solve(problem, max_iterations=n, **options) for n in (1, 500))
        for iterations in (0, 1):
            kept = solve((late.beamformers, late.quantizers), iterations)
            assert kept.objective >= late.objective * (1 - 1e-12)
        assert solve((early.beamformers, early.quantizers), 30).objective > early.objective * 1.001

        # Only a method that truly starts there keeps a silent user silent.
        beamformers = early.beamformers * np.array([0, 1, 1, 1])[:, None, None]
        quantizers = jcran.fill_links(problem, beamformers, early.quantizers, compression)
        before = jcran.evaluate(problem, beamformers, quantizers, compression, receiver)
        after = solve((beamformers, quantizers), 30)
        assert after.rates[0] < 1e-9 and after.objective > problem.weights @ before.rates * 1.001

        # Too much power, and quantizers that are too fine, of rank one, and zero.
        odd = np.array([1e9 * np.eye(2), 1e5 * np.ones((2, 2)), np.zeros((2, 2))])
        assert solve((10 * early.beamformers, odd), 100).objective > 0.7 * late.objective


@pytest.mark.slow
def test_lbfgs_starts_at_the_very_design():
    problem = oracle.problem(0)
    start = jcran.solve(problem, "sca", "wyner_ziv", max_iterations=3)
    pair = start.beamformers, start.quantizers
    again = jcran.solve(problem, "lbfgs", "wyner_ziv", max_iterations=0, start=pair, history=True)
    assert_allclose(again.history[0], start.objective, rtol=1e-4)


@pytest.mark.slow
def test_a_solution_keeps_the_order_in_which_it_is_feasible():
    problem = oracle.problem(0, snr_db=30)
    usual = jcran.solve(problem, compression="wyner_ziv").decompression_order
    start = jcran.solve(problem, compression="wyner_ziv", decompression_order=usual[::-1])
    again = jcran.solve(problem, compression="wyner_ziv", start=start, max_iterations=0)
    assert again.decompression_order.tolist() == usual[::-1].tolist()
    assert again.objective >= start.objective * (1 - 1e-12)
    # A single-user design is feasible in any order, and so leaves the choice free.
    alone = dataclasses.replace(jcran.solve(problem), decompression_order=usual[::-1])
    coded = jcran.solve(problem, compression="wyner_ziv", start=alone)
    assert (
        coded.decompression_order.tolist() == usual.tolist() and coded.objective > alone.objective
    )


def test_one_start_serves_a_batch():
    start = kernels.WYNER_ZIV.solve(oracle.problem(0, capacity=2))
    wider = oracle.problem(0, capacity=np.array([[2], [3], [5]]) * np.ones(3))
    values = kernels.WYNER_ZIV.solve(wider, start=(start.beamformers, start.quantizers)).objective
    assert values[0] >= start.objective * (1 - 1e-12) and (np.diff(values) > 0.5).all()


PAIR = np.ones((4, 2, 1)), np.ones((3, 2, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": PAIR[0]}, "start must be a Solution or a pair"),
        ({"start": PAIR[::-1]}, "start's beamformers must have shape"),
        ({"start": (PAIR[0], np.nan * PAIR[1])}, "start's quantizers must be finite"),
        ({"start": PAIR, "method": "separate"}, "start needs method sca or sca_plain or lbfgs"),
    ],
)
def test_a_bad_start_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jcran.solve(oracle.problem(0), **options)
