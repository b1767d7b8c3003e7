import math

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from jcran.paper.claims import verdict
from jcran.report.statistics import (
    Interval,
    jackknife,
    least_fronthaul,
    mean_interval,
    percentile_interval,
)

SAMPLES = np.random.default_rng(0).normal(5, 2, 12)
STUDENT = SAMPLES.mean(), *scipy.stats.ttest_1samp(SAMPLES, 0).confidence_interval()


def test_the_interval_is_students():
    assert_allclose(mean_interval(SAMPLES, np.arange(12)), STUDENT)
    assert_allclose(jackknife(lambda kept: SAMPLES[kept].mean(), np.arange(12)), STUDENT)


def test_copies_of_a_realisation_do_not_narrow_it():
    assert_allclose(mean_interval(SAMPLES.repeat(5), np.arange(12).repeat(5)), STUDENT)
    assert math.isnan(mean_interval(SAMPLES, np.zeros(12, int)).low)


@pytest.mark.parametrize(("target", "expected"), [(20, 50), (50, 150), (60, 200), (61, math.inf)])
def test_least_fronthaul_interpolates_and_never_extrapolates(target, expected):
    assert least_fronthaul(np.array([100, 200]), np.array([40, 60]), target) == expected


@pytest.mark.parametrize(
    ("interval", "expected"),
    [
        ((2, 1.5, 2.5), "agrees"),
        ((2, 0.5, 2.5), "unclear"),
        ((4, 3.5, 5), "differs"),
        ((2, math.nan, math.nan), "unclear"),
        ((math.inf,) * 3, "differs"),
    ],
)
def test_verdicts(interval, expected):
    assert verdict(Interval(*interval), 1, 3) == expected


@pytest.mark.parametrize("percent", [5, 50])
def test_a_percentiles_interval_covers_it_though_users_and_drops_are_correlated(percent):
    """30 realisations of 2 drops of 40 users, with a fifth of the variance in common."""
    rng, trials = np.random.default_rng(0), 1000
    common, own = rng.normal(size=(trials, 30, 1)), rng.normal(size=(trials, 30, 80))
    rates = np.exp(0.2**0.5 * common + 0.8**0.5 * own).reshape(trials, 60, 40)
    truth = np.exp(scipy.stats.norm.ppf(percent / 100))
    intervals = [percentile_interval(each, np.arange(30).repeat(2), percent) for each in rates]
    assert 0.92 < np.mean([low <= truth <= high for _, low, high in intervals]) < 0.97


def test_one_realisation_gives_a_percentile_no_interval():
    assert_allclose(
        percentile_interval(SAMPLES.reshape(3, 4), np.zeros(3, int), 50),
        [np.median(SAMPLES), math.nan, math.nan],
    )
