"""Designs for an estimated channel, whose error counts as noise."""

import dataclasses

import jax
import kernels
import numpy as np
import oracle
import pytest
import toy_methods
from kernels import embedded, slow
from numpy.testing import assert_allclose
from oracle import DISJOINT, OVERLAPPING

import jcran

TIGHT = {"tolerance": 1e-11, "max_iterations": 3000}


def estimated(*arguments, **changes):
    return jcran.Problem(**oracle.estimated(*arguments, **changes))


def ignoring_the_error(kernel, problem):
    """The design for the estimate alone, with its links filled anew, and what it then reaches."""
    found = kernel.solve(dataclasses.replace(problem, channel_error=None))
    quantizers = jcran.fill_links(problem, found.beamformers, found.quantizers, kernel.model[0])
    return jcran.evaluate(problem, found.beamformers, quantizers, *kernel.model)


@pytest.mark.parametrize(
    ("method", "compression", "receiver", "options", "changes"),
    [
        ("sca", "single_user", "sic", {}, {}),
        slow("sca", "single_user", "mmse", {}, {"shape": (2, 40, 2, 2)}),
        slow("sca", "wyner_ziv", "sic", {"effort": 0}, {"shape": (5, 4, 3, 2), "streams": 2}),
        slow("sca_plain", "single_user", "sic", {}, {"total_capacity": 8}),
        slow(
            "sca", "single_user", "mmse", {"utility": "min", "effort": 0}, {"clusters": OVERLAPPING}
        ),
        slow(
            "sca",
            "wyner_ziv",
            "sic",
            {"coordination": "local", "effort": 0},
            {"clusters": DISJOINT},
        ),
        slow("separate", "single_user", "sic", {}, {}),
        slow("separate", "wyner_ziv", "mmse", {"utility": "log", "effort": 0}, {}),
    ],
)
def test_designs_are_feasible_and_zero_error_equals_none(
    method, compression, receiver, options, changes
):
    def solved(problem):
        return jcran.solve(problem, method, compression, receiver, **options)

    problem = estimated(1, **changes)
    found = solved(problem)
    oracle.assert_feasible(problem, found, compression, receiver)
    assert found.status == jcran.Status.CONVERGED and found.gap is None
    exact, zero = (solved(dataclasses.replace(problem, channel_error=c)) for c in (None, 0))
    assert_allclose(zero.rates, exact.rates, atol=1e-6)
    assert found.objective < exact.objective - 0.01 * abs(exact.objective)


@pytest.mark.slow
def test_the_baseline_counts_the_error():
    problem = estimated(3, clusters=np.eye(3, dtype=bool)[[0, 1, 2, 0]], capacity=[1, 50, 50])
    oracle.assert_feasible_baseline(problem, jcran.solve(problem, "baseline"), "sic")


@pytest.mark.parametrize("method", [slow("sca"), slow("separate")])
def test_one_link(method):
    snr, share, capacity = np.meshgrid([1e-3, 300, 1e8], [0, 1e-3, 0.1, 10], [0.01, 6, 200])
    column = np.s_[..., None, None, None, None]
    problem = jcran.Problem(
        np.sqrt(snr)[column], 1, 1, capacity[..., None], channel_error=(share * snr)[column]
    )
    sinr = snr / (1 + share * snr)
    expected = (np.log1p(sinr) - np.log1p(sinr * 2**-capacity)) / np.log(2)
    assert_allclose(jcran.solve(problem, method).rates[..., 0], expected, rtol=1e-4)


@pytest.mark.parametrize("method", ["sca", slow("separate")])
def test_sic_turns_down_a_user_whose_error_outweighs_its_signal(method):
    """Each has a BS of its own, but the error of user 1 reaches the BS of user 0."""
    channel, error = np.diag([10.0, 30.0]), np.array([[0, 20.0], [0, 0]])
    problem = jcran.Problem(
        channel[..., None, None], 1, 1, np.inf, [2, 1], channel_error=error[..., None, None]
    )
    power = np.linspace(0, 1, 100_001)
    objective = 2 * np.log2(1 + 100 / (1 + 20 * power)) + np.log2(1 + 900 * power)
    found = jcran.solve(embedded(problem), method, **TIGHT)
    assert 0.01 < power[objective.argmax()] < 0.1
    assert (abs(found.beamformers[1]) ** 2).sum() == pytest.approx(power[objective.argmax()], 1e-2)
    assert found.objective == pytest.approx(objective.max(), rel=1e-6)


@pytest.mark.parametrize("kernel", [kernels.SIC, slow(kernels.WYNER_ZIV_LINEAR)], ids=str)
def test_the_design_that_knows_the_error_beats_the_one_that_ignores_it(kernel):
    problems = oracle.stacked(estimated(seed, snr_db=20, share=1) for seed in range(16))
    naive, found = ignoring_the_error(kernel, problems), kernel.solve(problems)
    assert naive.feasible.all()
    assert found.objective.mean() > 1.03 * oracle.objective(problems, naive).mean()


@pytest.mark.parametrize(("utility", "compression"), [("sum", "wyner_ziv"), ("log", "single_user")])
@pytest.mark.slow
def test_two_methods_that_share_no_step_reach_the_same_optimum(utility, compression):
    """L-BFGS has its gradient from JAX, and none of the convex step's terms for the error."""
    problem, options = estimated(2, share=1), {"compression": compression, "effort": 0} | TIGHT
    found = jcran.solve(problem, utility=utility, **options)
    assert ((abs(found.beamformers) ** 2).sum((1, 2)) < 0.9 * problem.power).any()
    other = jcran.solve(problem, "lbfgs", utility=utility, **options)
    oracle.assert_feasible(problem, other, compression)
    assert found.objective == pytest.approx(other.objective, rel=1e-5)


@pytest.mark.parametrize("method", ["sca", slow("separate")])
def test_with_sic_the_default_effort_leaves_a_poor_optimum(method):
    """Each user has a BS of its own, and its error reaches the other's. User 0 is best alone."""
    channel, error = np.diag([1e3, 30.0]), np.array([[0, 1e4], [10, 0]])
    problem = jcran.Problem(
        channel[..., None, None], 1, 1, np.inf, [1, 1.5], channel_error=error[..., None, None]
    )
    best = np.log2(1 + 1e6)
    assert jcran.solve(embedded(problem), method).objective == pytest.approx(best, rel=1e-3)
    clustered = dataclasses.replace(embedded(problem), clusters=np.array([[1, 1, 0]] * 4))
    assert kernels.ESTIMATED_CLUSTERS.solve(clustered).objective < 0.9 * best  # one ascent


@pytest.mark.slow
def test_the_greedy_start_passes_over_strong_estimates_that_are_mostly_error():
    values, doubtful = oracle.estimated(0, (2, 40, 2, 2), 25, share=1e-4), np.arange(40) % 2 == 0
    values["channel"][:, doubtful] *= 3
    values["channel_error"][:, doubtful] *= 1e6
    found = jcran.solve(jcran.Problem(**values), receiver="mmse", max_iterations=0)
    assert found.rates[~doubtful].any() and not found.rates[doubtful].any()


def test_local_design_shows_an_own_method_the_errors_of_outside_users_as_noise():
    problem, seen = estimated(2, clusters=DISJOINT, snr_db=20), []
    outside, power = problem.channel[:2, 1::2], problem.power[1::2, None, None]
    disturbance = outside @ oracle.adjoint(outside) / 2 + problem.channel_error[:2, 1::2]

    def own(given):
        seen.append(given)
        return toy_methods.first_antenna(given, "single_user")

    found = jcran.solve(problem, own, receiver="mmse", coordination="local")
    oracle.assert_feasible(problem, found, receiver="mmse")
    assert_allclose(seen[-1].noise[:2], problem.noise[:2] + (power * disturbance).sum(1))
    assert_allclose(seen[-1].channel_error, problem.channel_error * DISJOINT.T[..., None, None])


@pytest.mark.parametrize("compression", ["single_user", "wyner_ziv"])
def test_filling_the_links_is_as_if_the_error_were_thermal_noise(compression):
    problem, order = estimated(0), {"decompression_order": [2, 0, 1]}
    beamformers = 0.15 * oracle.gaussian(np.random.default_rng(0), 4, 2, 1)
    noise = oracle.noise_under(problem, beamformers)
    as_noise = dataclasses.replace(problem, channel_error=None, noise=noise)
    ours, expected = (
        jcran.fill_links(each, beamformers, None, compression, **order)
        for each in (problem, as_noise)
    )
    assert_allclose(ours, expected, rtol=1e-9)


@pytest.mark.slow
def test_a_schedule_is_its_designs_under_the_error():
    problem = estimated(0, (2, 4, 1, 1))
    shared = jcran.schedule(problem, receiver="mmse")
    rates = [oracle.score(problem, design, receiver="mmse")[0] for design in shared.designs]
    assert_allclose(shared.rates, shared.shares @ rates, rtol=1e-6)
    assert shared.objective >= jcran.solve(problem, receiver="mmse", utility="log").objective


@pytest.mark.slow
def test_float32_is_true_or_fails_as_an_error_of_low_rank_grows():
    values = oracle.arguments(0, snr_db=30)
    column = oracle.gaussian(np.random.default_rng(0), 3, 1, 2, 1) * np.ones((4, 1, 1))
    levels = 1e-11 * 10 ** (np.array([0, 20, 40, 60, 80]) / 10)
    error = (levels.reshape(-1, 1, 1, 1, 1) * column @ oracle.adjoint(column)).astype("c8")
    values |= {"channel": values["channel"].astype("c8"), "channel_error": error}
    problems = jcran.Problem(**values)
    found = jcran.solve(problems)
    for problem, each in zip(problems[:3], found[:3], strict=True):
        oracle.assert_feasible(problem, each, atol=1e-2)
    full_power = np.sqrt(values["power"] / 2)[:, None, None] * np.ones((4, 2, 1))
    scored = jcran.evaluate(problems, full_power, found.quantizers[0])
    assert np.isfinite(scored.rates).all(1).tolist() == [True] * 3 + [False] * 2


@pytest.mark.slow
def test_a_traced_error_that_is_no_covariance_fails_its_drop_alone():
    values = oracle.estimated(0)
    errors = np.stack([values.pop("channel_error")] * 2)
    errors[1, 0, 0] = 1e-13 * np.array([[1, 2], [2, 1]])
    with jax.enable_x64():
        status = jax.jit(lambda c: jcran.solve(jcran.Problem(**values, channel_error=c)).status)
        assert status(errors).tolist() == [jcran.Status.CONVERGED, jcran.Status.FAILED]


def test_a_number_is_the_variance_of_every_entry():
    problem = oracle.problem(0, channel_error=3e-11)
    assert_allclose(problem.channel_error, np.broadcast_to(3e-11 * np.eye(2), (3, 4, 2, 2)))
    assert "channel_error" in repr(problem)
