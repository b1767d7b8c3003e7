"""One design for the utilities `log` and `min`."""

import dataclasses
import itertools
from types import SimpleNamespace

import jax
import kernels
import numpy as np
import oracle
import pytest
from helpers import NETWORK
from kernels import Kernel, embedded, slow
from numpy.testing import assert_allclose, assert_array_equal
from oracle import DISJOINT, OVERLAPPING
from scipy.optimize import minimize

import jcran

SMALL = (2, 3, 2, 2)


def as_rate(utility, problem, objective):
    return np.exp(objective / problem.weights.sum(-1)) if utility == "log" else objective


def test_the_least_rate_of_the_linear_receiver_is_that_of_sinr_balancing():
    problems = oracle.stacked(
        oracle.problem(seed, (1, 4, 2, 1), 10 * seed - 10, capacity=np.inf, weights=None)
        for seed in range(7)
    )
    found = kernels.MIN.solve(embedded(problems))
    assert_allclose(found.objective, [oracle.balanced_rate(each) for each in problems], rtol=1e-3)


def by_slsqp(problem, utility, orders, compression, receiver, seed):
    """The NumPy formulas, with every limit as a constraint, from a random start."""
    rng, shapes = np.random.default_rng(seed), problem.design_shapes
    units = np.sqrt(problem.power)[:, None, None], np.linalg.inv(np.linalg.cholesky(problem.noise))

    def scored(x):
        beams, gains = np.split(x[1:].view(complex), [np.prod(shapes[0])])
        beams, gains = beams.reshape(shapes[0]), gains.reshape(shapes[1])
        design = SimpleNamespace(
            beamformers=beams * units[0], quantizers=gains @ units[1], **orders
        )
        rates, loads = oracle.score(problem, design, compression, receiver)
        slack = [1 - (abs(beams) ** 2).sum((1, 2)), problem.capacity - loads]
        if utility == "log":
            return np.hstack([*slack, problem.weights @ np.log(rates) - x[0]])
        return np.hstack([*slack, rates / problem.weights - x[0]])

    start = np.append(0, 0.3 * rng.standard_normal(2 * sum(map(np.prod, shapes))))
    found = minimize(
        lambda x: -x[0],
        start,
        jac=lambda x: -np.eye(len(x))[0],
        method="SLSQP",
        constraints={"type": "ineq", "fun": scored},
        options={"maxiter": 200, "ftol": 1e-6},
    )
    assert scored(found.x).min() > -1e-4
    return found.x[0]


@pytest.mark.parametrize(
    ("kernel", "clusters"),
    [
        (kernels.LOG, None),
        (kernels.MIN, None),
        slow(kernels.LOG.but(compression="wyner_ziv", receiver="mmse"), None),
        slow(kernels.LOG.but(receiver="mmse"), [[1, 0], [1, 1], [0, 1]]),
        slow(kernels.LOG.but(utility="min", compression="wyner_ziv"), None),
        slow(kernels.LOG.but(utility="min"), [[1, 0], [1, 0], [0, 1]]),
    ],
    ids=str,
)
def test_the_optimum_is_that_of_an_independent_optimiser(kernel, clusters):
    problem, utility = oracle.problem(1, SMALL, 10, clusters=clusters), kernel.options["utility"]
    given = problem if clusters else embedded(problem)
    found = kernel.solve(given)
    kernel.assert_feasible(given, found)
    assert found.status == jcran.Status.CONVERGED
    assert found.objective == pytest.approx(oracle.utility(utility, given.weights, found.rates))
    orders = {
        "decoding_order": [user for user in found.decoding_order if user < 3],
        "decompression_order": [station for station in found.decompression_order if station < 2],
    }
    best = max(by_slsqp(problem, utility, orders, *kernel.model, seed) for seed in (0, 1))
    ours, theirs = (as_rate(utility, problem, value) for value in (found.objective, best))
    assert ours == pytest.approx(theirs, rel=2e-3)


def hard_problems(dtype):
    def changed(seed, snr_db=15, gains=(1, 1, 1, 1), **changes):
        values = oracle.arguments(seed, snr_db=snr_db) | changes
        channel = values["channel"] * np.array(gains)[:, None, None]
        return jcran.Problem(**values | {"channel": channel.astype(dtype)})

    return oracle.stacked(
        [
            changed(0, weights=[0, 1, 2, 0]),
            changed(1, gains=[0, 1, 1, 1]),
            changed(2, power=[0, 0.1, 0.1, 0.1]),
            changed(3, gains=[1, 1e-3, 1, 1]),
            changed(4, weights=[1e-4, 1, 1e3, 1]),
            changed(5, -30),
            changed(6, 60),
            changed(7, capacity=[0, 4, np.inf]),
        ]
    )


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.MIN,
        kernels.LOG,
        slow(Kernel({"utility": "log", "compression": "wyner_ziv"}, dtype="c8")),
    ],
    ids=str,
)
def test_exactly_the_users_with_a_weight_and_a_channel_are_served(kernel):
    problems = hard_problems(kernel.dtype)
    found = kernel.solve(problems)
    for problem, each in zip(problems, found, strict=True):
        kernel.assert_feasible(problem, each)
    wanted = (problems.weights > 0) & (problems.power > 0) & problems.channel.any((1, 3, 4))
    assert_array_equal(found.rates > 0, wanted)
    # Nothing can help a user without a channel, but the others are served as if it were not there.
    assert (found.objective[1:3] == (0 if kernel is kernels.MIN else -np.inf)).all()
    without = dataclasses.replace(problems, weights=problems.weights * wanted)
    assert_allclose(found.rates, kernel.solve(without).rates, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("utility", "options", "changes"),
    [
        ("log", {"method": "lbfgs"}, {}),
        ("min", {"method": "sca_plain"}, {"clusters": OVERLAPPING}),
        ("log", {"method": "separate"}, {"streams": 2}),
        ("min", {"coordination": "local"}, {"clusters": DISJOINT}),
    ],
)
def test_other_methods_raise_the_utility_and_serve_all(utility, options, changes):
    problem = oracle.problem(2, **changes)
    options = options | {"receiver": "mmse", "effort": 0, "utility": utility}
    first, last = (jcran.solve(problem, max_iterations=n, **options) for n in (0, 500))
    oracle.assert_feasible(problem, last, receiver="mmse")
    assert last.objective > first.objective and last.rates.min() > 0.1


@pytest.mark.slow
def test_the_search_finds_the_best_decoding_order_and_more_effort_never_ends_lower():
    problems = oracle.stacked(oracle.problem(s, (2, 4, 1, 1), 10 + 2 * s) for s in (0, 6, 8))
    by_effort = [jcran.solve(problems, utility="log", effort=effort) for effort in range(3)]
    assert (np.diff([each.objective for each in by_effort], axis=0) >= 0).all()
    first = jcran.solve(problems, utility="log", effort=0, max_iterations=0)
    orders = np.array(list(itertools.permutations(range(4))))[:, None]
    start = dataclasses.replace(first, decoding_order=orders)
    best = jcran.solve(problems, utility="log", effort=0, start=start).objective.max(0)
    # One ascent keeps its order, so the first two drops need the search.
    assert best[0] > by_effort[0].objective[0] + 0.1
    assert best[1] > by_effort[0].objective[1] + 0.03
    assert_allclose(by_effort[1].objective, best, atol=5e-3)


@pytest.mark.slow
def test_a_start_is_improved_on_even_if_it_has_silent_users():
    problem, options = oracle.problem(0, (2, 6, 1, 1)), {"receiver": "mmse", "utility": "min"}
    greedy, fresh = jcran.solve(problem, receiver="mmse"), jcran.solve(problem, **options)
    silent = np.where(greedy.rates[:, None, None] < 1e-3, 0, greedy.beamformers)
    assert not silent.all()
    woken = jcran.solve(problem, start=(silent, greedy.quantizers), **options)
    assert woken.objective == pytest.approx(fresh.objective, rel=1e-2)
    kept = jcran.solve(problem, start=fresh, max_iterations=0, **options)
    assert kept.objective == pytest.approx(fresh.objective, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("utility", ["log", "min"])
def test_history_prices_and_derivatives_are_those_of_the_objective(utility):
    point = oracle.arguments(1, SMALL, 10)
    options = {"receiver": "mmse", "utility": utility, "effort": 0, "tolerance": 1e-12}

    def solved(values):
        return jcran.solve(jcran.Problem(**values), history=True, **options)

    found = solved(point)
    assert (np.diff(found.history) >= 0).all()
    assert found.history[0] < found.history[-1] == pytest.approx(found.objective)
    with jax.enable_x64():
        slopes = jax.grad(lambda values: solved(values).objective)(point)
    # The gradient comes from an ascent of its own, and each is good to the root of its tolerance.
    assert_allclose(slopes["capacity"], found.prices, rtol=1e-4)
    for name in ("capacity", "power", "weights", "channel"):
        move = 1e-3 * point[name] * np.random.default_rng(0).uniform(0, 1, point[name].shape)
        above, below = (solved(point | {name: point[name] + s * move}).objective for s in (1, -1))
        assert (np.asarray(slopes[name]) * move).real.sum() == pytest.approx(
            (above - below) / 2, rel=1e-2
        ), name


@pytest.mark.slow
def test_a_study_gives_the_same_designs_and_their_history_as_a_rate():
    schemes = [jcran.Scheme(receiver="mmse", utility=utility) for utility in ("log", "min")]
    scheduler = jcran.Scheduler(weights=[1, 2, 3, 1, 2, 3])
    solver = jcran.Solver(effort=0, history=True)
    results = jcran.simulate(
        jcran.Study(NETWORK, schemes, scheduler=scheduler, solver=solver, drops=2)
    )
    weights = np.array(scheduler.weights)
    of_log, of_min = results.rate_mbps.values[:, 0]
    expected = np.exp(np.log(of_log) @ weights / weights.sum()), (of_min / weights).min(1)
    assert_allclose(results.history_mbps[:, 0, :, -1], expected)
    problem = dataclasses.replace(jcran.draw_problem(NETWORK, 120, 2), weights=weights)
    found = jcran.solve(problem, receiver="mmse", utility="min", effort=0)
    assert_allclose(expected[1], 10 * found.objective, rtol=1e-4)


def test_prices_are_the_slopes_of_a_fair_objective():
    nudged = [3.0, 5, 7] + 0.01 * np.vstack([np.zeros(3), np.eye(3)])
    for kernel in (kernels.MIN, kernels.LOG):
        found = kernel.solve(kernel.problem(4, capacity=nudged), tolerance=1e-11)
        slopes = (found.objective[1:] - found.objective[0]) / 0.01
        assert_allclose(found.prices[0], slopes, rtol=0.05)


def test_an_own_method_is_told_the_utility_and_is_scored_by_it():
    def full_power(problem, utility):
        assert utility == "min"
        beamformers = np.sqrt(problem.power / 2)[:, None, None] * np.ones((4, 2, 1))
        return beamformers, jcran.fill_links(problem, beamformers)

    problem = oracle.problem(0)
    found = jcran.solve(problem, full_power, utility="min")
    assert found.objective == pytest.approx(
        (oracle.score(problem, found)[0] / problem.weights).min()
    )


def test_what_cannot_work_is_refused_by_name():
    with pytest.raises(ValueError, match="utility must be one of sum, log, min, not 'max'"):
        jcran.solve(oracle.problem(0), utility="max")
    with pytest.raises(ValueError, match="method lbfgs needs a gradient, which utility min lacks"):
        jcran.solve(oracle.problem(0), "lbfgs", utility="min")
