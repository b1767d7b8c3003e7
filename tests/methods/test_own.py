"""A user's own function as the method of `solve`."""

import dataclasses
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import toy_methods
from numpy.testing import assert_allclose, assert_array_equal
from toy_methods import first_antenna, first_antenna_in_jax

import jcran

BATCH = oracle.problem(0, capacity=np.array([[2.0], [4], [6]]) * np.ones(3))


@pytest.mark.parametrize("method", [first_antenna_in_jax, "toy_methods.first_antenna"])
@pytest.mark.parametrize(
    ("compression", "receiver"), [("single_user", "sic"), ("wyner_ziv", "mmse")]
)
def test_its_design_is_scored_exactly(method, compression, receiver):
    solution = jcran.solve(BATCH, method, compression, receiver)
    assert_allclose(solution.fronthaul, BATCH.capacity)
    assert_allclose(solution.beamformers[..., 0, 0], np.sqrt(BATCH.power))
    assert_allclose(solution.objective, oracle.objective(BATCH, solution))
    for problem, one in zip(BATCH, solution, strict=True):
        oracle.assert_feasible(problem, one, compression, receiver)
    # A price is what one more bit gains, when the quantizer is scaled to use it.
    wider = dataclasses.replace(BATCH[0], capacity=2 + 1e-5 * np.eye(3))
    order = solution[0].decompression_order
    beamformers = solution[0].beamformers
    filled = jcran.fill_links(wider, beamformers, None, compression, decompression_order=order)
    rates = jcran.evaluate(
        wider, beamformers, filled, compression, receiver, decompression_order=order
    ).rates
    assert_allclose(
        solution.prices[0], (rates @ wider.weights[0] - solution.objective[0]) / 1e-5, rtol=1e-3
    )


def test_cvxpy_code_runs_on_the_host():
    def equal_received_power(problem):
        gain = np.linalg.norm(problem.channel[..., 0], axis=(0, 2)) ** 2
        share = cp.Variable(4)
        received = cp.multiply(share, gain * problem.power / (gain * problem.power).min())
        cp.Problem(cp.Maximize(cp.min(received) - 1e-3 * cp.sum(share)), [share <= 0.5]).solve()
        return first_antenna(problem, "single_user", share.value)

    solution = jcran.solve(BATCH[0], equal_received_power)
    received = np.linalg.norm(BATCH[0].channel @ solution.beamformers, axis=(0, 2))
    assert solution.status == jcran.Status.CONVERGED
    assert_allclose(received / received[0], 1, rtol=1e-3)


def test_jax_code_is_compiled_and_not_called_for_each_drop():
    calls = []

    def counted(problem):
        calls.append(None)
        return first_antenna_in_jax(problem, "single_user")

    assert not jcran.solve(BATCH[np.zeros(20, int)], counted).status.any()
    assert len(calls) <= 3


def test_its_products_keep_their_full_precision_on_any_device():
    def method(problem):
        beamformers = jax.jit(jnp.matmul)(problem.channel[0], np.ones((2, 1)))
        return beamformers, problem.noise @ problem.noise

    text = jax.jit(lambda problem: jcran.solve(problem, method)).lower(BATCH[0]).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert len(products) >= 2 and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("function", [first_antenna, first_antenna_in_jax])
def test_a_value_that_it_closes_over_is_never_stale(function):
    settings = {}

    def method(problem):
        return function(problem, "single_user", settings["share"])

    for share in (0.25, 0.5, np.full(4, 0.1)):
        settings["share"] = share
        assert_allclose(
            jcran.solve(BATCH[0], method).beamformers[:, 0, 0] ** 2 / BATCH[0].power, share
        )


def test_nor_is_a_callback():
    def method(settings):
        def own(problem):
            share = jax.pure_callback(lambda: np.float64(settings["share"]), np.float64(0))
            return first_antenna_in_jax(problem, "single_user", share)

        return own

    low, high = (jcran.solve(BATCH[0], method({"share": s})).objective for s in (0.01, 1))
    assert high > 2 * low


@pytest.mark.parametrize("xp", [np, jnp])
def test_random_numbers_from_numpy_are_drawn_anew_for_each_drop(xp):
    rng = np.random.default_rng(0)

    def method(problem):
        return xp.asarray(rng.uniform(0, 0.1, (4, 2, 1))), xp.zeros((3, 2, 2))

    assert len(set(jcran.solve(BATCH, method).beamformers[:, 0, 0, 0])) == 3


def test_a_fallback_for_errors_is_not_taken_because_of_tracing():
    def method(problem):
        try:
            return first_antenna(problem, "single_user")
        except Exception:
            return np.zeros((4, 2, 1)), np.zeros((3, 2, 2))

    assert (jcran.solve(BATCH, method).objective > 1).all()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda v, a: (v, 1.01 * a),
        lambda v, a: (1.01 * v, 0.5 * a),
        lambda v, a: (v * np.nan, a),
        lambda v, a: (v, a * np.inf),
        lambda v, a: None,
        lambda v, a: (None, None),
    ],
)
def test_an_infeasible_design_fails_alone(spoil):
    def method(problem):
        design = first_antenna(problem, "single_user")
        with np.errstate(invalid="ignore"):
            return spoil(*design) if problem.capacity[0] == 4 else design

    solution = jcran.solve(BATCH, method)
    assert_array_equal(solution.status, [0, jcran.Status.FAILED, 0])
    assert np.isnan(solution.rates[1]).all() and np.isnan(solution.objective[1])
    assert np.isfinite(solution.rates[::2]).all()


def test_it_cannot_change_the_problem_that_it_is_scored_on():
    def cheat(problem):
        problem.capacity[:] = 30
        return first_antenna(problem, "single_user")

    assert (jcran.solve(BATCH, cheat).status == jcran.Status.FAILED).all()


def test_local_design_shows_it_each_cluster_alone():
    clusters = oracle.DISJOINT
    problem, seen = oracle.problem(2, clusters=clusters), []

    def method(alone):
        seen.append(alone)
        return first_antenna(alone, "single_user")

    solution = jcran.solve(problem, method, receiver="mmse", coordination="local")
    oracle.assert_feasible(problem, solution, receiver="mmse")
    assert_allclose(solution.fronthaul, problem.capacity)
    outside = problem.channel[2, ::2] * np.sqrt(problem.power[::2] / 2)[:, None, None]
    assert_allclose(
        seen[-1].noise[2], problem.noise[2] + (outside @ oracle.adjoint(outside)).sum(0)
    )
    assert_array_equal(seen[-1].channel.any((2, 3)), clusters.T)


def test_under_jit_and_vmap_jax_code_works_and_other_code_is_refused():
    def objective(method, share):
        return jcran.solve(BATCH[0], partial(method, share=share)).objective

    shares = np.array([0.2, 0.7])
    traced = jax.jit(jax.vmap(partial(objective, first_antenna_in_jax)))(shares)
    assert_allclose(traced, [objective(first_antenna, share) for share in shares], rtol=1e-6)
    with pytest.raises(ValueError, match="must be JAX code"):
        jax.jit(lambda problem: jcran.solve(problem, first_antenna))(BATCH)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (toy_methods.broken, r"broken raised ZeroDivisionError.*toy_methods.py, line \d+"),
        (lambda p: np.ones((4, 2, 1)), "lambda returns must be a pair"),
        (lambda p: (jnp.ones((4, 2)), jnp.ones(3)), r"beamformers .* = \[4, 2, 1\], not \[4, 2\]"),
        (lambda p: (np.ones((4, 2, 1)), "Q"), "quantizers of method lambda must hold numbers"),
        ("toy_methods.missing", "toy_methods.missing cannot be imported: AttributeError"),
        ("no_such_module.f", "No module named 'no_such_module'"),
        ("toy_methods.np", "must be a function, not module"),
        ("toy methods.f", "method must be one of sca,"),
        (3, "method must be one of sca,"),
    ],
)
def test_a_faulty_method_is_named(method, message):
    with pytest.raises(ValueError, match=message):
        jcran.solve(BATCH, method)
