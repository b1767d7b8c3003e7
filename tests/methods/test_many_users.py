"""The fair utilities among more users than the barrier solver alone is for."""

import dataclasses

import jax
import numpy as np
import oracle
import pytest
from kernels import Kernel, slow
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

import jcran
from jcran.model import decoding_order

USERS = 130
ASCENT = {"receiver": "mmse", "effort": 0}


def one_antenna(users, seed=0):
    """Users of one antenna at one BS of one, whose rates have a closed form in their powers."""
    generator = np.random.default_rng(seed)
    gains, weights = 10 ** generator.uniform(-2, 2, users), generator.uniform(0.5, 2, users)

    def rates(powers):
        total = 1 + powers @ gains
        return -np.log2(1 - powers * gains / (total + total / (2**3 - 1)))

    return jcran.Problem(np.sqrt(gains).reshape(1, users, 1, 1), 1, 1, 3, weights), gains, rates


@pytest.mark.parametrize("users", [USERS, slow(24)])
def test_the_minimum_rate_is_that_of_balanced_powers(users):
    problem, gains, _ = one_antenna(users)

    def excess_power(level):
        shares = (1 - 2 ** -(level * problem.weights)) * 8 / 7  # of all that the BS hears
        return (shares / gains).max() - (1 - shares.sum())

    found = jcran.solve(problem, utility="min", **ASCENT)
    oracle.assert_feasible(problem, found, "single_user", "mmse")
    assert found.status == jcran.Status.CONVERGED
    assert found.objective == pytest.approx(brentq(excess_power, 0, 1, xtol=1e-14), rel=3e-4)


@pytest.mark.slow
def test_the_geometric_mean_is_that_of_an_independent_optimiser():
    problem, _, rates = one_antenna(USERS)
    best = minimize(
        lambda logs: -problem.weights @ np.log(rates(np.exp(logs))),
        np.full(USERS, -1.0),
        bounds=[(-30, 0)] * USERS,
    )
    found = jcran.solve(problem, utility="log", **ASCENT)
    oracle.assert_feasible(problem, found, "single_user", "mmse")
    assert found.objective == pytest.approx(-best.fun, abs=2e-4 * problem.weights.sum())


@pytest.mark.slow
@pytest.mark.parametrize("utility", ["log", "min"])
@pytest.mark.parametrize(
    "kernel",
    [
        Kernel(ASCENT, (3, USERS, 2, 2), {"total_capacity": 9}, error_share=0.1),
        Kernel(
            {"compression": "wyner_ziv", "effort": 0}, (3, USERS, 2, 2), {"streams": 2}, dtype="c8"
        ),
    ],
    ids=str,
)
def test_first_order_steps_reach_what_the_papers_step_reaches(kernel, utility):
    problem = kernel.drops(2, 0, weights=np.r_[0, np.ones(USERS - 1)])
    found = kernel.solve(problem, utility=utility)
    for drop, design in zip(problem, found, strict=True):
        kernel.assert_feasible(drop, design)
    plain = kernel.solve(
        problem, method="sca_plain", utility=utility, start=found, max_iterations=20
    )
    gain = (plain.objective - found.objective) / (USERS if utility == "log" else found.objective)
    assert (found.rates[:, 0] == 0).all() and (found.rates[:, 1:] > 0).all() and gain.max() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("utility", ["log", "min"])
def test_memory_is_linear_in_the_users(utility):
    def planned_bytes(users):
        def rates(channel):
            return jcran.solve(jcran.Problem(channel, 1, 1, 4), utility=utility).rates

        channel = jax.ShapeDtypeStruct((2, users, 2, 1), np.complex64)
        return jax.jit(rates).lower(channel).compile().memory_analysis().temp_size_in_bytes

    assert planned_bytes(8000) < 12 * planned_bytes(1000)


@pytest.mark.slow
@pytest.mark.parametrize("utility", ["log", "min"])
def test_windows_find_nearly_the_best_decoding_order(utility, patch_tracing):
    problem = dataclasses.replace(oracle.problem(0, (2, 90, 2, 1)), capacity=np.inf)
    design = np.sqrt(problem.power)[:, None, None], np.tile(1e7 * np.eye(2), (2, 1, 1))

    def value(**keys):
        scored = jcran.evaluate(problem, *design, **keys)
        assert_allclose(np.sort(scored.decoding_order), np.arange(90))
        if utility == "min":
            return (scored.rates / problem.weights).min()
        return np.exp(np.average(np.log(scored.rates), weights=problem.weights))

    by_weights, in_windows = value(), value(utility=utility)
    patch_tracing(decoding_order, "_MOST_USERS_AT_ONCE", 90)
    assert in_windows > 1.05 * by_weights and in_windows > 0.998 * value(utility=utility)
