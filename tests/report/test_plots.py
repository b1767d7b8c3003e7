"""The data that is plotted, on inputs with known answers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from known_results import band, curves, results_of
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jcran
from jcran import Scheme

SCHEMES = [Scheme(receiver="mmse"), Scheme(receiver="sic")]
# Users 1 to 4 of drops 0 to 5 take every value from 1 to 24 once, times a factor for each case.
FACTORS = np.array([[1, 2], [3, 5]])
RATES = FACTORS[..., None, None] * np.arange(1.0, 25).reshape(4, 6).T[None, None]
RESULTS = results_of(SCHEMES, [60, 200], RATES)
CELL_RATES = RATES.sum(-1) / 2


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_cdf_is_the_share_of_users_at_or_below_each_rate(ax):
    assert jcran.plot_rate_cdf(RESULTS, 200, ax=ax) is ax
    assert list(curves(ax)) == ["Linear", "SIC"]
    for (rate, share), factor in zip(curves(ax).values(), (2, 5), strict=True):
        assert (rate[0], share[0], rate[-1], share[-1]) == (factor, 0, 24 * factor, 1)
        assert_allclose(share[1:], np.floor(rate[1:] / factor + 1e-9) / 24)
    # Every drop has half of its users at the median, so they count as independent.
    users = 24 * (scipy.stats.norm.ppf(0.975) / scipy.stats.t.ppf(0.975, 5)) ** 2
    low = scipy.stats.beta.ppf(0.025, users / 2, users / 2 + 1)
    assert_allclose(band(ax, 0, 25), [low, 1 - low])
    assert [line.get_linestyle() for line in ax.lines] == ["--", "-"]
    assert [text.get_text() for text in ax.get_legend().texts] == ["Linear", "SIC"]
    assert (ax.get_xlabel(), ax.get_title()) == (
        "User rate (Mbps)",
        "200 Mbps of fronthaul per cell",
    )


def test_rate_against_fronthaul_is_the_mean_per_cell_with_its_interval_and_bound(ax):
    bound = 2 * CELL_RATES[[1, 1]] + 10
    jcran.plot_rate_vs_fronthaul(
        results_of(SCHEMES, [60, 200], RATES, bound_mbps=((), bound)), ax=ax
    )
    drawn = curves(ax)
    assert_allclose(drawn["Linear"], [[60, 200], [25, 50]])
    assert_allclose(drawn["SIC"], [[60, 200], [75, 125]])
    assert_allclose(drawn["Cut-set bound"], [[60, 200], [80, 130]])
    assert_allclose(
        band(ax, 0, 200), scipy.stats.ttest_1samp(CELL_RATES[0, 1], 0).confidence_interval()
    )


def test_a_mean_without_an_interval_is_drawn_alone_and_the_title_says_so(ax):
    jcran.plot_rate_vs_fronthaul(RESULTS, ax=ax, measure="least_rate")
    assert_allclose(curves(ax)["SIC"], [[60, 200], [10.5, 17.5]])
    assert not any(map(len, ax.collections[0].get_segments()))
    assert ax.get_title() == "4 of 4 values have no interval"


def test_a_scheme_that_skips_most_capacities_is_not_joined(ax):
    status = np.zeros((2, 5, 6))
    status[0, 1:4] = -1
    results = results_of(SCHEMES, [1, 2, 3, 4, 5], RATES[:, [0, 0, 0, 0, 1]], status)
    jcran.plot_rate_vs_fronthaul(results, ax=ax)
    assert_allclose(curves(ax)["Linear"], [[1, 5], [25, 50]])
    assert [line.get_linestyle() for line in ax.lines] == ["None", "-"]


def test_every_choice_has_its_own_words(ax):
    expected = {
        Scheme("baseline", receiver="mmse"): "Baseline, linear",
        Scheme("separate"): "Separate, single-user, given split, SIC",
        Scheme("sca", "wyner_ziv", "mmse"): "Joint, Wyner-Ziv, given split, linear",
        Scheme("lbfgs", split="equal"): "Joint by L-BFGS, single-user, equal split, SIC",
        Scheme("_my.f"): "my.f, single-user, given split, SIC",
    }
    rates = np.arange(1.0, 6).reshape(5, 1, 1, 1) * np.ones((1, 1, 2, 2))
    jcran.plot_rate_vs_fronthaul(results_of(expected, [60], rates), ax=ax)
    assert {label: y[0] for label, (_, y) in curves(ax).items()} == dict(
        zip(expected.values(), range(1, 6), strict=True)
    )
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 5


def test_cluster_sizes_join_only_schemes_that_are_otherwise_alike(ax):
    schemes = [
        Scheme(method, clustering="disjoint", cluster_size=size)
        for size in (6, 2)
        for method in ("sca", "separate")
    ]
    rates = np.array([9.0, 7, 4, 3]).reshape(4, 1, 1, 1) * np.ones((1, 1, 2, 2))
    jcran.plot_rate_vs_cluster_size(results_of(schemes, [60], rates), ax=ax)
    assert_allclose(curves(ax)["Joint"], [[2, 6], [4, 9]])
    assert_allclose(curves(ax)["Separate"], [[2, 6], [3, 7]])


def test_convergence_leaves_out_and_counts_a_failed_drop(ax):
    history = (
        np.array([10, 16, 20, 20.0])
        * np.array([1, 2, 99]).reshape(1, 1, 3, 1)
        * np.ones((2, 1, 1, 1))
    )
    results = results_of(
        [Scheme(), Scheme("separate")],
        [60],
        np.ones((2, 1, 3, 2)),
        [1, 0, 2],
        history_mbps=(("iteration",), history),
    )
    jcran.plot_convergence(results, ax=ax)
    assert list(curves(ax)) == ["Joint", "Separate"]
    assert_allclose(curves(ax)["Joint"], [[0, 1, 2, 3], [7.5, 12, 15, 15]])
    assert (
        ax.get_xlim() == (0, 2)
        and "2 of 6 drops unconverged, 2 of 6 drops failed" in ax.get_title()
    )


def test_a_selection_can_be_plotted_and_summarized_and_a_figure_is_made_if_needed():
    one = RESULTS.sel(scheme=SCHEMES[1].name, fronthaul_mbps=60)
    try:
        first, second = jcran.plot_rate_cdf(one), jcran.plot_rate_cdf(RESULTS, 60, SCHEMES[1])
        assert first.figure.number in plt.get_fignums() and first is not second
    finally:
        plt.close("all")
    assert_allclose(*(axes.lines[0].get_xydata() for axes in (first, second)))
    assert jcran.summarize(one).cell_rate_mbps.tolist() == [75]
    assert jcran.summarize(one.isel({"drop": 0})).cell_rate_mbps.tolist() == [60]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jcran.plot_rate_cdf(RESULTS), "fronthaul_mbps must be one of 60, 200, not None"),
        (lambda: jcran.plot_rate_cdf(RESULTS, 60, "sca"), "each of schemes must be one of sca/"),
        (lambda: jcran.plot_convergence(RESULTS, 60), r"Solver\(history=True\)"),
        (lambda: jcran.summarize("outputs/run"), "load_results returns, not str"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
