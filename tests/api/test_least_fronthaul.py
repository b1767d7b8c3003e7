"""The cheapest capacities for rate targets, and the users to admit."""

import dataclasses
import itertools

import direct_search
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jcran
from jcran.methods.targets import ADMISSION

SHAPE = 3, 3, 1, 1


def network(count, shape=SHAPE):
    rng = np.random.default_rng(1)
    channel = oracle.gaussian(rng, count, *shape) * 10 ** rng.uniform(
        -0.6, 0, (count, *shape[:2], 1, 1)
    )
    problem = jcran.Problem(channel, 100.0, 1.0, rng.choice([0, 1.0, 2], (count, 3)))
    return problem, rng.uniform(0.8, 1.5, (count, shape[1])), rng.uniform(0.5, 2, (count, 3))


def assert_met(problem, targets, found, **options):
    design, bought = found.solution, dataclasses.replace(problem, capacity=found.capacity)
    orders = {key: getattr(design, key) for key in ("decoding_order", "decompression_order")}
    scored = jcran.evaluate(bought, design.beamformers, design.quantizers, **options, **orders)
    assert (
        found.feasible.all()
        and scored.feasible.all()
        and (found.capacity >= problem.capacity).all()
    )
    assert (scored.rates >= targets - 1e-9).all()


def test_one_user_on_one_link_needs_the_closed_form_or_is_named_as_the_cause():
    snr, targets = np.array([15, 1e3, 1e6, 3.1, 15, 2]), np.array([2, 0.1, 15, 2, 1, 2])
    channel, existing = np.zeros(SHAPE), np.zeros((6, 3))
    channel[1, 2], existing[4, 1] = 1, 5
    problem = jcran.Problem(channel, snr[:, None] * np.ones((1, 3)), 1, existing)
    found = jcran.least_fronthaul(problem, np.outer(targets, [0, 0, 1]), receiver="mmse")
    needed = np.log2(snr[:4] / ((1 + snr[:4]) / 2 ** targets[:4] - 1))
    assert_allclose(found.capacity[:5], np.outer([*needed, 5], [0, 1, 0]), atol=1e-4)
    assert found.feasible.tolist() == [True] * 5 + [False] and np.isinf(found.capacity[5]).all()
    assert np.argwhere(found.limiting_users).tolist() == [[5, 2]] and found.cost[4] == 0
    assert found[5].message == "no fronthaul meets the targets, because of the users [2]"


@pytest.mark.slow
@pytest.mark.parametrize("shape", [SHAPE, (3, 4, 2, 1)], ids=str)
def test_small_networks_cost_what_a_direct_search_finds(shape):
    problem, targets, cost = network(3, shape)
    found = jcran.least_fronthaul(problem, targets, cost, receiver="mmse")
    assert_met(problem, targets, found, receiver="mmse")
    expected = [
        direct_search.least_cost(*each, starts=3)
        for each in zip(problem, targets, cost, strict=True)
    ]
    assert_allclose(found.cost, expected, rtol=0.01)
    assert found.cost.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"compression": "wyner_ziv"},
        {"quantizer": "bfp"},
        {"quantizer": "lloyd_max", "receiver": "mmse"},
    ],
    ids=str,
)
def test_other_options_meet_the_targets_with_nothing_to_spare(options):
    problem, targets, cost = network(3, (3, 4, 2, 1))
    found = jcran.least_fronthaul(problem, targets, cost, effort=0, **options)
    assert_met(problem, targets, found, **options)
    less = dataclasses.replace(
        problem, capacity=(problem.capacity + 9 * found.capacity) / 10, weights=targets
    )
    assert (jcran.solve(less, utility="min", effort=0, **options).objective < 1).all()


@pytest.mark.slow
def test_admission_serves_as_many_users_as_the_best_set_does():
    problem, targets, _ = network(12)
    problem = dataclasses.replace(problem, capacity=problem.capacity + 0.5, weights=targets)
    found = jcran.solve(problem, ADMISSION, receiver="mmse", utility="min")
    oracle.assert_feasible(problem[0], found[0], "single_user", "mmse")
    sets = np.array(list(itertools.product([0, 1], repeat=3)))
    every = dataclasses.replace(problem, weights=sets[:, None] * targets[None])
    works = jcran.solve(every, receiver="mmse", utility="min").objective >= 1
    most, admitted = (works * sets.sum(1, keepdims=True)).max(0), (found.rates >= targets).sum(1)
    assert len(set(most)) > 1 and (admitted == most).sum() >= 11


def test_bad_targets_and_costs_are_named():
    problem = network(1)[0]
    for arguments, text in (
        ({"target_rates": -1}, "target_rates must be zero or more"),
        ({"target_rates": [1, 2]}, "target_rates must have shape"),
        ({"target_rates": 1, "cost": 0}, "cost must be positive"),
        ({"target_rates": 1, "utility": "sum"}, "does not take utility"),
        ({"target_rates": 1, "compression": "wyner_ziv_pooled"}, "a limit for each link"),
    ):
        with pytest.raises(ValueError, match=text):
            jcran.least_fronthaul(problem, **arguments)
