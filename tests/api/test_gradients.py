"""Derivatives, against finite differences of the NumPy oracle or of whole solves."""

import dataclasses
import functools
import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import kernels
import numpy as np
import oracle
import pytest
from kernels import slow
from numpy.testing import assert_allclose
from oracle import DISJOINT

import jcran

EVERY_PAIR = list(
    itertools.product(["single_user", "wyner_ziv", "wyner_ziv_pooled"], ["mmse", "sic"])
)
TIGHT = {"tolerance": 1e-13, "max_iterations": 5000}


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


def direction(rng, name, value):
    """A random move of the value's own size, which keeps a covariance Hermitian."""
    move = oracle.gaussian(rng, *np.shape(value)) * abs(np.asarray(value)).mean()
    if name in ("noise", "channel_error"):
        return move + oracle.adjoint(move)
    return move if np.iscomplexobj(value) else move.real


def assert_slopes(gradient, function, point, step, rtol, atol=0):
    rng = np.random.default_rng(0)
    for name in gradient:
        move = direction(rng, name, point[name])
        above, below = (function(point | {name: point[name] + s * move}) for s in (step, -step))
        found = (np.asarray(gradient[name]) * move).real.sum()
        assert found == pytest.approx((above - below) / (2 * step), rel=rtol, abs=atol), name


def with_design(seed, shape=(3, 4, 2, 2), streams=1):
    rng, (stations, users, antennas, user_antennas) = np.random.default_rng(seed), shape
    return oracle.arguments(seed, shape) | {
        "beamformers": 0.1 * oracle.gaussian(rng, users, user_antennas, streams),
        "quantizers": 3e5 * oracle.gaussian(rng, stations, antennas, antennas),
    }


def taken_apart(values, clusters):
    arrays = dict(values)
    design = arrays.pop("beamformers"), arrays.pop("quantizers")
    return jcran.Problem(**arrays, streams=design[0].shape[-1], clusters=clusters), *design


def check_evaluate_and_fill_links(point, compression, receiver, clusters=None):
    """One sum holds the rates of the filled design and the loads of the given one."""
    orders = {"decoding_order": np.arange(4), "decompression_order": np.array([2, 0, 1])}
    link_weights = np.array([0.3, -0.2, 0.5])

    def total(score, values):
        problem, beamformers, quantizers = taken_apart(values, clusters)
        order = orders["decompression_order"]
        filled = jcran.fill_links(
            problem, beamformers, quantizers, compression, decompression_order=order
        )
        rates, loads = score(problem, beamformers, xp(score).stack([filled, quantizers]))
        return problem.weights @ rates[0] + link_weights @ loads[1]

    def xp(score):
        return np if score is by_oracle else jnp

    def by_jcran(problem, *design):
        scored = jcran.evaluate(problem, *design, compression, receiver, **orders)
        return scored.rates, scored.fronthaul

    def by_oracle(problem, beamformers, both):
        designs = (SimpleNamespace(beamformers=beamformers, quantizers=a, **orders) for a in both)
        return zip(*(oracle.score(problem, d, compression, receiver) for d in designs), strict=True)

    gradient = jax.jit(jax.grad(functools.partial(total, by_jcran)))
    reference = functools.partial(total, by_oracle)
    assert_slopes(gradient(point), reference, point, 1e-6, rtol=1e-6, atol=1e-8)

    # A silent user, a user without power, a dead link and an unlimited one.
    odd = {name: value.copy() for name, value in point.items()}
    odd["beamformers"][:2], odd["power"][1], odd["capacity"][:2] = 0, 0, [0, np.inf]
    odd["quantizers"][0] = 0
    slopes = gradient(odd)
    assert all(np.isfinite(slope).all() for slope in slopes.values())
    moved = {name: slopes[name] for name in ("beamformers", "channel", "noise")}
    assert_slopes(moved, reference, odd, 1e-6, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("compression", "receiver"), EVERY_PAIR)
def test_evaluate_and_fill_links(compression, receiver, x64):
    check_evaluate_and_fill_links(with_design(0), compression, receiver)


@pytest.mark.slow
def test_evaluate_and_fill_links_with_clusters_and_larger_matrices(x64):
    check_evaluate_and_fill_links(with_design(1, (3, 4, 3, 3), 3), "wyner_ziv", "sic", DISJOINT)


def test_evaluate_and_fill_links_with_estimation_error(x64):
    check_evaluate_and_fill_links(with_design(0) | oracle.estimated(0), "wyner_ziv", "sic")


def test_jvp_vmap_and_grad_agree_in_32_bit_jax_and_in_either_precision():
    problem, beamformers, _ = taken_apart(with_design(2), None)

    def sum_rate(problem, scale):
        sent = scale * beamformers
        return jcran.evaluate(problem, sent, jcran.fill_links(problem, sent)).rates.sum()

    scales, step = np.array([0, 0.5, 1]), 1e-5
    expected = [
        (sum_rate(problem, s + step) - sum_rate(problem, s - step)) / 2 / step for s in scales
    ]
    assert expected[1] > 1
    double = functools.partial(sum_rate, problem)
    assert_allclose(jax.vmap(jax.grad(double))(scales), expected, rtol=1e-5)
    narrow = dataclasses.replace(problem, channel=problem.channel.astype(np.complex64))
    single = jax.vmap(functools.partial(sum_rate, narrow))
    assert_allclose(jax.jvp(single, (scales,), (np.ones(3),))[1], expected, rtol=1e-4)


def test_a_numpy_array_that_the_caller_also_uses_keeps_its_precision():
    problem, beamformers, quantizers = taken_apart(with_design(2), None)

    def rates(scale):
        power = (scale * problem.power).sum()
        return power * 0 + jcran.evaluate(problem, scale * beamformers, quantizers).rates

    expected = jcran.evaluate(problem, beamformers, quantizers).rates
    assert_allclose(jax.jit(rates)(1.0), expected, rtol=1e-6)


def test_vmap_over_large_factorisations_stays_one_drop_at_a_time():
    """Batched, they can deadlock a CPU's thread pool."""
    problem, beamformers, quantizers = taken_apart(with_design(0, (8, 8, 2, 1)), None)

    def sum_rate(sent):
        return jcran.evaluate(problem, sent, quantizers).rates.sum()

    text = jax.jit(jax.vmap(jax.grad(sum_rate))).lower(np.stack([beamformers] * 77)).as_text()
    calls = [line for line in text.splitlines() if "lapack" in line]
    assert calls and not any("77x" in line for line in calls)


def objective(values, *options, **keywords):
    return jcran.solve(jcran.Problem(**values), *options, **TIGHT | keywords).objective


def optimum_in_order(values, **numbers):
    return objective(values, **kernels.WYNER_ZIV.options, decompression_order=[1, 0, 2], **numbers)


@jax.jit
def slopes_of_solve(values, tolerance):
    return jax.grad(optimum_in_order)(values, tolerance=tolerance)


@pytest.mark.parametrize("tolerance", [1e-13, 1e-2])
def test_the_gradient_is_that_of_the_optimum_whatever_the_tolerance(tolerance, x64):
    point = oracle.arguments(4)
    assert_slopes(slopes_of_solve(point, tolerance), optimum_in_order, point, 1e-4, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("compression", "receiver"), EVERY_PAIR)
def test_the_objective_follows_the_optimum(compression, receiver, x64):
    def optimum(values):
        return objective(values, "sca", compression, receiver, decompression_order=[1, 0, 2])

    point = oracle.arguments(4)
    assert_slopes(jax.grad(optimum)(point), optimum, point, 1e-4, rtol=2e-3)


@pytest.mark.slow
def test_the_objective_follows_the_optimum_with_estimation_error(x64):
    def optimum(values):
        return objective(values, decompression_order=[1, 0, 2])

    point = oracle.estimated(4)
    point["channel_error"] += 1e-2 * abs(point["channel_error"]).mean() * np.eye(2)
    gradient = jax.grad(optimum)(point)
    assert_slopes(gradient, optimum, point, 1e-4, rtol=2e-3)
    assert_allclose(gradient["channel_error"], oracle.adjoint(gradient["channel_error"]))


def test_the_objective_at_a_user_without_power_and_a_dead_link(x64):
    """Both derivatives are one-sided, and neither is zero."""
    point = oracle.arguments(4) | {"weights": np.array([1, 1.1, 3, 1.2])}
    point["power"][2], point["capacity"][0] = 0, 0
    gradient = slopes_of_solve(point, 1e-13)
    assert all(np.isfinite(slope).all() for slope in gradient.values())
    for name, index, step in (("power", 2, 1e-6), ("capacity", 0, 1e-3)):
        moved = point | {name: point[name] + step * np.eye(len(point[name]))[index]}
        rise = (optimum_in_order(moved) - optimum_in_order(point)) / step
        assert rise > 0.1 and gradient[name][index] == pytest.approx(rise, rel=0.02)


@pytest.mark.slow
def test_the_objective_under_a_shared_budget(x64):
    given = oracle.arguments(4)
    point = {"capacity": np.array([9.0, 9, 3]), "total_capacity": np.array(10.0)}
    gradient = jax.grad(lambda limits: objective(given | limits))(point)
    assert gradient["capacity"][2] > 0.1
    assert_slopes(gradient, lambda limits: objective(given | limits), point, 1e-3, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "utility", "dtype", "tolerance"),
    [("sca", "sum", "c8", 1e-3), ("sca_plain", "min", "c16", 1e-3), ("lbfgs", "log", "c16", 1e-2)],
)
def test_the_gradient_is_converged_whatever_the_tolerance(method, utility, dtype, tolerance, x64):
    """The reference differences optima that were converged in float64."""
    options = {"receiver": "mmse", "utility": utility, "effort": 0}
    point = oracle.arguments(4)

    def rough(values):
        values = values | {"channel": values["channel"].astype(dtype)}
        solution = jcran.solve(jcran.Problem(**values), method, tolerance=tolerance, **options)
        return solution.objective, solution

    (value, solution), gradient = jax.value_and_grad(rough, has_aux=True)(point)
    converged = functools.partial(objective, start=solution, **options)
    assert converged(point) > value + 1e-5 * abs(value)
    assert_slopes(gradient, converged, point, 1e-3, rtol=2e-3)


@pytest.mark.slow
def test_a_solve_that_is_not_differentiated_converges_no_further():
    def loops(function):
        return jax.jit(function).lower(4.0).as_text().count("stablehlo.while")

    def optimum(capacity):
        return solved(capacity).objective

    assert loops(optimum) < loops(jax.value_and_grad(optimum))


def solved(capacity, **options):
    return jcran.solve(oracle.problem(0, capacity=capacity), effort=0, **options)


@pytest.mark.slow
def test_values_may_ride_along_with_the_objective():
    capacity = jnp.array([3.0, 4, 5])
    gradient, solution = jax.grad(lambda c: ((s := solved(c)).objective, s), has_aux=True)(capacity)
    plain = solved(np.asarray(capacity))
    assert_allclose(solution.objective, plain.objective, rtol=1e-6)
    assert_allclose(solution.prices, plain.prices, rtol=1e-5)
    assert_allclose(gradient, solved(np.asarray(capacity), **TIGHT).prices, rtol=1e-4)
    assert_allclose(jax.grad(lambda c: jax.jit(solved)(c).objective)(capacity), gradient, rtol=1e-5)
    _, rise = jax.jvp(lambda c: solved(c).objective, (capacity,), (jnp.ones(3),))
    assert_allclose(rise, gradient.sum(), rtol=1e-6)
    held = jax.grad(lambda c: c @ jax.lax.stop_gradient(solved(c).fronthaul))(capacity)
    assert_allclose(held, capacity, rtol=1e-6)


def design_at(scale):
    return scale * jnp.ones((4, 2, 1)), jnp.ones((3, 2, 2))


@pytest.mark.parametrize(
    "differentiate",
    [
        lambda function: jax.eval_shape(jax.grad(function), 0.1),
        slow(lambda function: jax.jit(lambda: jax.jvp(function, (0.1,), (1.0,))).lower()),
    ],
    ids=["grad", "jvp"],
)
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda c: solved(c).rates.sum(), "Solution.rates has no derivative"),
        (lambda c: solved(c).prices[0], "Solution.prices has no derivative"),
        (lambda c: solved(c).quantization_noise.real.sum(), "quantizers has no derivative"),
        (jax.jit(lambda c: solved(c).fronthaul[0]), "Solution.fronthaul has no derivative"),
        (jax.grad(lambda c: solved(c).objective), "no second derivative"),
        (lambda c: solved(c, method="separate").objective, "needs method sca"),
        (lambda c: solved(4, method=lambda _: design_at(c)).objective, "needs method sca"),
        (lambda c: solved(4, tolerance=c).objective, "only in the problem's arrays"),
        (lambda c: jcran.upper_bound(oracle.problem(0, capacity=c)), "upper_bound has no"),
    ],
)
def test_any_other_derivative_is_refused(function, message, differentiate):
    with pytest.raises(ValueError, match=message):
        differentiate(function)


def test_a_whole_solution_has_no_tangent():
    with pytest.raises(ValueError, match="has no derivative"):
        jax.jit(lambda: jax.jvp(solved, (4.0,), (1.0,))).lower()
