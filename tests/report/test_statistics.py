import math

import numpy as np
import pytest
import scipy.stats
from known_results import student_and_hall
from numpy.testing import assert_allclose

from jcran.paper.claims import verdict
from jcran.report.statistics import (
    FEWEST_IF_SKEWED,
    Interval,
    cdf_band,
    jackknife,
    mean_interval,
    paired_percent,
    percentile_interval,
)

SAMPLES = np.random.default_rng(0).gamma(2, 3, 12)
SKEWED = {
    "normal": scipy.stats.norm(10),
    "exponential": scipy.stats.expon(),
    "lognormal": scipy.stats.lognorm(1),
    "mostly near zero": scipy.stats.gamma(0.3),
    "mostly zero": scipy.stats.nbinom(0.2, 0.05),
    "mostly near the top": scipy.stats.beta(3, 0.3),
}


def coverage(intervals, truth):
    """Among the intervals that are given, which must be most."""
    _, low, high = np.array(intervals).T
    given = ~np.isnan(low)
    assert given.mean() > 0.8
    return ((low <= truth) & (truth <= high))[given].mean()


def test_the_interval_of_symmetric_samples_is_students():
    samples = np.append(SAMPLES, 7 - SAMPLES)
    student = 3.5, *scipy.stats.ttest_1samp(samples, 0).confidence_interval()
    assert_allclose(mean_interval(samples, np.arange(24)), student)


@pytest.mark.parametrize("samples", [SAMPLES, -SAMPLES, SAMPLES**4])
def test_that_of_skewed_samples_reaches_halls_on_the_side_of_the_tail(samples):
    expected = student_and_hall(samples)
    assert_allclose(mean_interval(samples, np.arange(12)), expected)
    assert_allclose(jackknife(lambda kept: samples[kept].mean(), np.arange(12)), expected)


def test_copies_of_a_realisation_do_not_narrow_it():
    copies = SAMPLES.repeat(5), np.arange(12).repeat(5)
    assert_allclose(mean_interval(*copies), student_and_hall(SAMPLES))
    assert math.isnan(mean_interval(*copies, fewest=13).low)
    assert math.isnan(mean_interval(SAMPLES, np.zeros(12, int)).low)


@pytest.mark.parametrize("count", [FEWEST_IF_SKEWED, 100])
@pytest.mark.parametrize("law", SKEWED)
def test_a_skewed_means_interval_covers_it_and_is_not_negative(law, count):
    """At 16 samples Student's covers under 90 % of the lognormal and of the three after it."""
    trials = SKEWED[law].rvs((1000, count), random_state=0).astype(float)
    intervals = [mean_interval(each, np.arange(count), floor=0) for each in trials]
    assert 0.9 < coverage(intervals, SKEWED[law].mean()) < 0.99
    assert not any(each.low < 0 for each in intervals)


def test_a_skewed_gains_interval_covers_it():
    rng, count = np.random.default_rng(0), FEWEST_IF_SKEWED
    old = rng.gamma(4, 1, (500, count))
    new = old + rng.gamma(0.3, 1, old.shape)
    gains = [paired_percent(*pair, np.arange(count))[0] for pair in zip(new, old, strict=True)]
    assert 0.9 < coverage(gains, 100 * 0.3 / 4) < 0.99
    assert math.isnan(paired_percent(new[0, 1:], old[0, 1:], np.arange(count - 1))[0].low)


def test_samples_that_are_all_zero_or_values_that_are_not_finite_give_no_interval():
    assert_allclose(mean_interval(np.zeros(50), np.arange(50)), [0, math.nan, math.nan])
    reached = jackknife(lambda kept: SAMPLES[kept].mean() if kept[0] else math.inf, np.arange(12))
    assert_allclose(reached, [SAMPLES.mean(), math.nan, math.nan])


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


def correlated_rates(realisations, common):
    """Trials of 40 lognormal users, with that share of their variance in common."""
    rng = np.random.default_rng(0)
    shared, own = (rng.normal(size=(500, realisations, users)) for users in (1, 40))
    return np.exp(common**0.5 * shared + (1 - common) ** 0.5 * own)


@pytest.mark.parametrize("percent", [5, 50])
@pytest.mark.parametrize(("realisations", "common"), [(4, 0), (8, 0.2), (16, 0.95), (30, 0.2)])
def test_a_percentile_and_the_cdf_are_covered_though_users_are_correlated(
    realisations, common, percent
):
    trials = correlated_rates(realisations, common)
    truth = np.exp(scipy.stats.norm.ppf([percent / 100]))
    assert coverage([percentile_interval(each, percent) for each in trials], truth) > 0.92
    assert coverage([(0, *cdf_band(each, truth)[:, 0]) for each in trials], percent / 100) > 0.92


def test_independent_users_get_the_exact_intervals_of_a_percentile_and_of_the_cdf():
    """But for the few users that an estimated variance costs."""
    rates = np.arange(1.0, 2001)[:, None]
    exact = scipy.stats.quantile_test(rates[:, 0], p=0.05).confidence_interval()
    assert_allclose(percentile_interval(rates, 5)[1:], exact, atol=1)
    exact = scipy.stats.binomtest(100, 2000).proportion_ci()
    assert_allclose(cdf_band(rates, np.array([100]))[:, 0], exact, rtol=1e-3)


def test_a_percentile_beyond_the_samples_has_zero_for_its_low_end_or_no_interval():
    rates = SAMPLES.reshape(12, 1)
    assert percentile_interval(rates, 5).low == 0 < percentile_interval(rates, 50).low
    assert math.isnan(percentile_interval(rates, 95).high)
    assert_allclose(percentile_interval(rates.T, 50), [np.median(SAMPLES), math.nan, math.nan])
