"""What must hold of any optimiser, whatever it computes. Each test solves seeded batches."""

import dataclasses

import kernels
import numpy as np
import pytest
from kernels import COVER, slow
from numpy.testing import assert_allclose

import jcran

DROPS = 12
JOINT = [each for each in COVER if each.options.get("method") != "separate"]
JOINT = [each for each in JOINT if each is not kernels.LOCAL] + [kernels.LLOYD_MAX]


def mean_objective(kernel, problem, **numbers):
    """Over the last batch axis."""
    found = kernel.solve(problem, **numbers)
    assert (found.status != jcran.Status.FAILED).all()
    return found.objective.mean(-1, dtype=float)


@pytest.mark.parametrize("kernel", JOINT, ids=str)
@pytest.mark.parametrize("limit", ["power", "capacity"])
def test_a_higher_limit_raises_the_mean_objective(kernel, limit):
    problem = kernel.drops(DROPS, capacity=[8, 9, 10, 8, 9, 10, 8][: kernel.shape[0]])
    if problem.total_capacity is not None and limit == "capacity":
        limit = "total_capacity"
    limits = np.multiply.outer([0.25, 0.5, 1], getattr(problem, limit))
    means = mean_objective(kernel, dataclasses.replace(problem, **{limit: limits}))
    assert (np.diff(means) > 0).all()


@pytest.mark.parametrize(
    ("weaker", "stronger"),
    [
        (kernels.SIC, kernels.TWO_STREAMS),
        (kernels.LINEAR, kernels.SIC),
        (kernels.WYNER_ZIV_LINEAR, kernels.WYNER_ZIV),
        (kernels.SIC, kernels.WYNER_ZIV),
        (kernels.LINEAR_ASCENT, kernels.WYNER_ZIV_LINEAR),
        (kernels.WYNER_ZIV, kernels.POOLED),
        (kernels.LINEAR_ASCENT, kernels.LINEAR),
        (kernels.CROWDED_ASCENT, kernels.CROWDED_SEARCH),
        (kernels.LLOYD_MAX, kernels.SIC),
        slow(kernels.LOG.but(receiver="mmse"), kernels.LOG),
        slow(kernels.MIN, kernels.MIN.but(compression="wyner_ziv")),
    ],
    ids=str,
)
def test_more_freedom_raises_the_mean_objective(weaker, stronger):
    """The freedom is a second stream, SIC, side information, a search, or finer steps in bits."""
    low, high = (
        mean_objective(kernel, kernel.drops(DROPS, 25, capacity=[6, 10, 14]))
        for kernel in (weaker, stronger)
    )
    assert high > low


@pytest.mark.parametrize(
    "kernel",
    [
        each
        for each in [*COVER, kernels.LLOYD_MAX, kernels.FAIR_BASELINE]
        if "effort" not in each.options
    ],
    ids=str,
)
def test_more_effort_never_lowers_a_drops_objective(kernel):
    problem = kernel.drops(DROPS // 2, 30)
    found = [
        kernel.solve(problem, effort=effort, max_iterations=80).objective for effort in (1, 2, 3)
    ]
    assert (np.diff(found, axis=0) >= 0).all()


def renumbered(problem, users, stations):
    picks = {
        "channel": np.ix_(range(len(problem)), stations, users),
        "channel_error": np.ix_(range(len(problem)), stations, users),
        "clusters": np.ix_(range(len(problem)), users, stations),
        "power": np.s_[:, users],
        "weights": np.s_[:, users],
        "noise": np.s_[:, stations],
        "capacity": np.s_[:, stations],
    }
    arrays = problem.arrays()
    return dataclasses.replace(problem, **{k: arrays[k][picks[k]] for k in picks if k in arrays})


@pytest.mark.parametrize("kernel", [*COVER, kernels.LLOYD_MAX, kernels.BASELINE], ids=str)
def test_the_numbering_of_users_and_bss_does_not_matter(kernel):
    problem, rng = kernel.drops(DROPS // 2), np.random.default_rng(0)
    stations, users = (rng.permutation(count) for count in kernel.shape[:2])
    assert (np.diff(stations) < 0).any() and (np.diff(users) < 0).any()
    first, second = kernel.solve(problem), kernel.solve(renumbered(problem, users, stations))
    assert_allclose(second.objective, first.objective, rtol=1e-3)
    assert_allclose(second.rates, first.rates[:, users], atol=0.05)


@pytest.mark.parametrize("kernel", [*COVER, kernels.LLOYD_MAX, kernels.BASELINE], ids=str)
def test_the_units_do_not_matter(kernel):
    """The factors are powers of two, so that not even the rounding may change."""
    problem = kernel.drops(DROPS // 2)
    factors = {"channel": 2**13, "channel_error": 2**26, "power": 2**10, "noise": 2**36}
    arrays = {k: factors[k] * array for k, array in problem.arrays().items() if k in factors}
    scaled = dataclasses.replace(problem, **arrays, weights=8 * problem.weights)
    first, second = kernel.solve(problem), kernel.solve(scaled)
    assert_allclose(second.rates, first.rates, atol=max(1e-6, kernel.least_atol))
    in_weights = 1 / 8 if kernel.options.get("utility") == "min" else 8
    assert_allclose(second.prices, in_weights * first.prices, atol=max(1e-5, 8 * kernel.least_atol))


@pytest.mark.parametrize("kernel", [kernels.SIC, kernels.LINEAR, kernels.WYNER_ZIV], ids=str)
def test_ties_do_not_fall_back_on_the_numbering(kernel):
    problem, users = kernel.drops(4, weights=[1, 1, 1, 2]), [2, 0, 3, 1]
    first, second = kernel.solve(problem), kernel.solve(renumbered(problem, users, [1, 2, 0]))
    assert_allclose(second.rates, first.rates[:, users], atol=1e-6)
