"""The search for the fronthaul that reaches a target, on rates that have a closed form."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.stats
from helpers import NETWORK
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from jcran import Scheme, Study
from jcran.report.statistics import mean_interval
from jcran.simulation import diagnosis, targets
from jcran.simulation.chunk import ChunkSolver
from jcran.simulation.plan import make_plan

SNR = 10 ** np.random.default_rng(0).normal(3, 0.3, 40)
SMOOTH = targets.candidates_mbps(make_plan(Study(NETWORK)), Scheme())
NO_RIVAL = targets.Solved(np.zeros(len(SNR)), np.zeros(len(SNR), int))


def one_link(mbps, snr=SNR):
    """One user of one antenna, on 10 MHz."""
    return 10 * np.log2((1 + snr) / (1 + snr * 2 ** (-mbps / 10)))


def student(samples):
    kept = samples[~np.isnan(samples)]
    half = scipy.stats.t.ppf(0.975, len(kept) - 1) * kept.std(ddof=1) / len(kept) ** 0.5
    return kept.mean() + np.array([0, -half, half])


def searched(rates, target, candidates=SMOOTH, rival=NO_RIVAL, interval=student):
    """What is found, and the capacities that were solved."""
    asked = []

    def solve(index):
        asked.append(candidates[index])
        return targets.Solved(own := rates(asked[-1]), 2 * np.isnan(own))

    found = targets.search(solve, candidates, candidates is not SMOOTH, target, rival, interval)
    return found, asked


@pytest.mark.parametrize("spread", [1, 8])
@pytest.mark.parametrize("target", [0.01, 5, 60, 85, 94])
def test_the_fronthaul_and_its_interval_are_the_roots_of_the_closed_form(target, spread):
    def rates(mbps):
        return one_link(mbps / spread)

    found, asked = searched(rates, target)
    roots = [brentq(lambda x, e=e: student(rates(x))[e] - target, 1e-6, 1e4) for e in (0, 2, 1)]
    assert_allclose(found[:3], roots, rtol=3e-3)
    assert len(asked) == len(set(asked)) <= 10
    assert found.reached_mbps == target


def test_each_drops_part_in_the_answer_gives_its_standard_error():
    found, _ = searched(one_link, 85)
    at = found.needed_mbps
    slope = (one_link(at + 1e-3) - one_link(at)).mean() / 1e-3
    assert found.needed_by_drop_mbps.mean() == pytest.approx(at)
    assert_allclose(found.needed_by_drop_mbps.std(), one_link(at).std() / slope, rtol=0.05)
    assert found.needed_by_drop_mbps.argmax() == SNR.argmin()


def test_the_interval_holds_the_fronthaul_of_all_drops_95_times_in_100():
    draws = 10 ** np.random.default_rng(1).normal(3, 0.5, (400, 12))
    truth = brentq(lambda mbps: one_link(mbps, draws).mean() - 88, 1, 1e3)
    rival, held = targets.Solved(np.zeros(12), np.zeros(12, int)), []
    for snr in draws:
        found, _ = searched(
            lambda mbps, snr=snr: one_link(mbps, snr),
            88,
            rival=rival,
            interval=lambda samples: mean_interval(samples, np.arange(12)),
        )
        held.append(found.needed_low_mbps < truth < found.needed_high_mbps)
    assert 0.92 < np.mean(held) < 0.995


@pytest.mark.parametrize("target", [110, 1e4])
def test_a_target_out_of_reach_is_known_after_three_solves(target):
    found, asked = searched(one_link, target)
    assert found[:3] == (math.inf,) * 3 and len(asked) <= 3
    assert found.reached_mbps == pytest.approx(10 * np.log2(1 + SNR).mean())


def test_a_target_that_other_drops_might_not_reach_has_no_upper_end():
    found, _ = searched(one_link, one_link(1e4).mean() - 1)
    assert found.needed_low_mbps < found.needed_mbps < found.needed_high_mbps == math.inf


@pytest.mark.parametrize("target", [1, 19, 21, 77, 90])
def test_a_staircase_needs_the_first_step_that_reaches_the_target(target):
    steps = 20.0 * np.arange(1, 33)
    found, _ = searched(one_link, target, steps)
    first = [next(x for x in steps if student(one_link(x))[end] >= target) for end in (0, 2, 1)]
    assert list(found[:3]) == first
    assert found.reached_mbps == pytest.approx(one_link(first[0]).mean())


def test_a_rival_is_paired_by_drop_and_failed_drops_are_left_out_and_counted():
    goal, lost = 0.98 * one_link(150), np.arange(len(SNR)) == 3
    rival = targets.Solved(np.where(np.roll(lost, 1), np.nan, goal), 2 * np.roll(lost, 1))
    found, _ = searched(lambda mbps: np.where(lost, np.nan, one_link(mbps)), 0, rival=rival)

    def gap(mbps, end):
        return student(np.delete(one_link(mbps) - goal, [3, 4]))[end]

    assert_allclose(found[:3], [brentq(gap, 1, 1e3, end) for end in (0, 2, 1)], rtol=3e-3)
    assert np.flatnonzero(found.needed_status == 2).tolist() == [3, 4]


def test_a_scheme_that_always_fails_is_tried_once():
    found, asked = searched(
        lambda mbps: np.nan * SNR, 50, interval=lambda each: mean_interval(each, np.arange(40))
    )
    assert np.isnan(found[:4]).all() and len(asked) == 1 and (found.needed_status == 2).all()


def plan_of(scheme, capacities=60, shares=None):
    network = dataclasses.replace(NETWORK, bs_antennas=4)
    return make_plan(Study(network, scheme, capacities, shares, training_drops=1))


@pytest.mark.parametrize(
    ("keys", "shares", "first", "last"),
    [
        ({"quantizer": "uniform"}, None, [20, 40, 60], 20 * 64),
        ({"quantizer": "lloyd_max", "max_dimensions": 2}, None, [20, 40, 60], 20 * 32),
        ({"quantizer": "lloyd_max", "transform": "per_antenna"}, None, [80, 160, 240], 80 * 16),
        ({"quantizer": "bfp", "max_dimensions": 2}, None, [53.34, 93.34, 133.34], 653.34),
        ({"quantizer": "uniform"}, [0, 1, 2], [10, 20, 30], 20 * 64),
        ({"quantizer": "uniform", "split": "adaptive"}, None, [6.67, 13.34, 20], 20 * 64),
    ],
)
def test_integer_bits_are_tried_where_a_further_bit_fits(keys, shares, first, last):
    candidates = targets.candidates_mbps(plan_of(scheme := Scheme(**keys), 60, shares), scheme)
    assert_allclose([*candidates[:3], candidates[-1]], [*first, last])


@pytest.mark.parametrize(
    ("keys", "capacities", "shares", "expected"),
    [
        ({"transform": "per_antenna"}, [0, 60, 80], None, "80 Mbps on a link|3 of the 3|mbps 60."),
        ({"transform": "per_antenna", "max_dimensions": 3}, [59, 60], None, "60 Mbps|mbps 59."),
        ({"quantizer": "bfp"}, 100, None, "106.67 Mbps on a link|at least 106.67"),
        ({"quantizer": "lloyd_max"}, [5, 19, 20], None, "20 Mbps on a link|mbps 5, 19."),
        ({}, [10, 30], [1, 2, 3], "up to 3 of the 3 links|mbps 10, 30.|at least 40"),
        ({}, 30, [1, 2, 3], "on 1 of the 3 links"),
        ({"split": "adaptive"}, [6, 7], None, "20 Mbps in all|mbps 6.|at least 6.67"),
        ({}, [0, 20, math.inf], [0, 1, 2], None),
        ({"quantizer": "bfp"}, 80 * (1 + 1 / 3), None, None),
        ({"quantizer": "entropy_coded"}, 5, None, None),
    ],
)
def test_a_scheme_whose_bits_do_not_fit_says_what_it_needs(keys, capacities, shares, expected):
    scheme = Scheme(**{"quantizer": "uniform"} | keys)
    solver = ChunkSolver(plan_of(scheme, capacities, shares))
    texts = diagnosis.narrow_link_warnings(solver, trained=False)
    assert len(texts) == bool(expected)
    for part in expected.split("|") if expected else ():
        assert part in texts[0] and texts[0].startswith(f"{scheme.name} needs ")


def test_a_trained_split_that_starves_a_link_says_so_once_for_schemes_alike():
    schemes = [Scheme(quantizer=name, split="fixed") for name in ("uniform", "lloyd_max")]
    solver = ChunkSolver(plan_of(schemes))
    assert not diagnosis.narrow_link_warnings(solver, trained=False)
    solver.capacities_mbps = lambda scheme: np.array([[15.0, 65, 100]])
    (text,) = diagnosis.narrow_link_warnings(solver, trained=True)
    assert "uniform, " in text and "lloyd_max need 20 Mbps" in text and "1 of the 3" in text
