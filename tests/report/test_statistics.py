import math

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from jcran.paper.claims import verdict
from jcran.report.statistics import Interval, jackknife, least_fronthaul, mean_interval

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
