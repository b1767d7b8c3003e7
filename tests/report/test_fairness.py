"""The geometric mean, the minimum rate and the percentiles, and leading with what was maximised."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from known_results import bars, curves, results_of, saved_figures, student_and_hall
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jcran
from jcran import Scheme
from jcran.report import standard, sweep_figure
from jcran.report.looks import fields_of
from jcran.report.terminal import as_text

RATES = np.random.default_rng(0).lognormal(1, 0.7, (2, 2, 18, 30))
OF_DROPS = {"geomean": scipy.stats.gmean, "least_rate": np.min}


def study(*utilities, rates=RATES, **others):
    """The linear receiver and SIC, each for its utility."""
    schemes = [
        Scheme(receiver=receiver, utility=utility)
        for receiver, utility in zip(("mmse", "sic"), utilities, strict=True)
    ]
    return results_of(schemes, [60, 200], rates, **others)


def interval(row, name):
    return row[[f"{name}_mbps", f"{name}_low_mbps", f"{name}_high_mbps"]].to_numpy(float)


def cells(line):
    """A printed row, split into its columns."""
    return re.findall(r"\S+(?: \(.+?\))?", line)


@pytest.mark.parametrize("name", OF_DROPS)
def test_a_measure_leaves_out_failed_drops_and_users_of_no_weight_and_its_gain_is_paired(name):
    rates, status = RATES.copy(), np.zeros((2, 2, 18), int)
    rates[..., 0], status[0, 1, 0], status[1, 1, 1] = 0, 2, 2
    results = study("log", "log", rates=rates, status=status).assign(weight=("user", np.arange(30)))
    row = jcran.summarize(results).iloc[3]
    linear, sic = OF_DROPS[name](RATES[:, 1, :, 1:], axis=-1)
    assert_allclose(interval(row, name), student_and_hall(np.delete(sic, 1)))
    assert_allclose(interval(row, f"{name}_gain"), student_and_hall((sic - linear)[2:]))
    assert (row.failed, row.silent_share) == (1, 0)
    assert row.user_p5_mbps == pytest.approx(np.percentile(np.delete(rates[1, 1], 1, 0), 5))


def test_a_silent_user_makes_its_drops_geometric_mean_zero():
    rates = RATES.copy()
    rates[:, :, :3, 0] = 0
    row = jcran.summarize(study("sum", "sum", rates=rates)).iloc[0]
    assert row.geomean_mbps == pytest.approx(scipy.stats.gmean(RATES[0, 0, 3:], axis=1).sum() / 18)
    assert row.silent_share == pytest.approx(3 / 540)


@pytest.mark.parametrize("scheduler", ["all", "proportional_fair"])
def test_what_the_sum_rate_leaves_of_a_user_is_no_rate_but_a_fair_utilitys_weak_user_counts(
    scheduler,
):
    rates = RATES.copy()
    rates[..., :3] = 1e-9
    table = jcran.summarize(study("sum", "log", rates=rates).assign_attrs(scheduler=scheduler))
    columns = ["geomean_mbps", "least_rate_mbps", "user_p5_mbps", "silent_share"]
    served = [[scipy.stats.gmean(each[0], axis=1).mean(), 1e-9, 1e-9, 0] for each in rates]
    assert_allclose(table.loc[2, columns].tolist(), served[1])
    assert_allclose(
        table.loc[0, columns].tolist(), [0, 0, 0, 0.1] if scheduler == "all" else served[0]
    )


def test_a_small_share_of_a_crowded_cell_is_not_silence():
    rates = np.ones((2, 2, 2, 400))
    rates[..., 0] = 1e-3  # which is 5e-6 of the cell rate
    row = jcran.summarize(study("sum", "sum", rates=rates)).iloc[0]
    assert (row.least_rate_mbps, row.silent_share) == (1e-3, 0)


def test_the_columns_of_format_1_keep_their_places():
    expected = (
        "study,scheme,fronthaul_mbps,drops,cell_rate_mbps,cell_rate_low_mbps,cell_rate_high_mbps,"
        "user_p5_mbps,user_p50_mbps,unconverged,failed,iterations,overload_mbps,reference,"
        "gain_mbps,gain_low_mbps,gain_high_mbps,step_gain_mbps,step_gain_low_mbps,"
    )
    assert ",".join(jcran.summarize(study("sum", "min"))).startswith(expected)


FAIR_SLOTS = {"scheduler": {"kind": "proportional_fair"}}
PAPER = json.dumps(FAIR_SLOTS | {"paper": {"scheduler": {"kind": "round_robin"}}})


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"scheduler": "all", "config": PAPER}, "sum"),
        ({"scheduler": "proportional_fair"}, "log"),
        ({"config": PAPER, "study": "single_cluster"}, "log"),
        ({"config": PAPER, "study": "multi_cluster"}, "sum"),
    ],
)
def test_a_fair_utility_is_what_was_maximised_and_else_the_schedulers(attrs, expected):
    results = study("sum", "min").assign_attrs(attrs)
    assert jcran.summarize(results).utility.tolist() == [expected] * 2 + ["min"] * 2
    older = results.drop_vars("utility").isel(scheme=0)
    assert jcran.summarize(older).utility.tolist() == [expected] * 2
    assert list(curves(jcran.plot_rate_cdf(older, 60, ax=Figure().subplots()))) == ["Joint, linear"]


def test_each_utilitys_table_leads_with_its_measure_and_gain():
    text = as_text(jcran.summarize(study("log", "min")).drop(columns="study"))
    log, least, others, users = (part.splitlines() for part in text.split("\n\n")[:4])
    assert (log[0], least[0]) == ("Maximised: the geometric mean", "Maximised: the minimum rate")
    assert " ".join(least[1].split()).startswith("scheme fronthaul minimum rate gain")
    linear, sic = RATES[:, 0].min(-1)
    assert cells(least[2])[2:4] == [
        "{:.4f} ({:.4f}-{:.4f})".format(*student_and_hall(sic)),
        "{:+.4f} ({:+.4f} to {:+.4f})".format(*student_and_hall(sic - linear)),
    ]
    geomean = student_and_hall(scipy.stats.gmean(RATES[0, 0], axis=1))
    assert cells(log[2])[2] == "{:.3f} ({:.3f}-{:.3f})".format(*geomean)
    median = interval(jcran.summarize(study("log", "min")).iloc[0], "user_p50")
    assert cells(users[1])[-1] == "{:.2f} ({:.2f}-{:.2f})".format(*median)
    assert all(word in others[0] for word in ("cell rate", "geometric mean", "minimum rate"))
    assert max(map(len, text.splitlines())) <= 120


def test_a_small_rate_is_not_printed_as_zero():
    rates = RATES + 1
    rates[0, :, :, 0] = 0.0123
    assert "0.012 (0.012-0.012)" in as_text(jcran.summarize(study("sum", "sum", rates=rates)))


@pytest.mark.parametrize(
    ("utility", "least", "noted"), [("sum", 1e-9, True), ("sum", 0.1, False), ("log", 0, False)]
)
def test_a_note_says_when_the_sum_rate_left_users_silent(utility, least, noted):
    rates = RATES.copy()
    rates[0, :, :, :3] = least
    text = as_text(jcran.summarize(study(utility, "min", rates=rates)))
    assert ("utility=log or utility=min" in text) == ("10 % of the users silent" in text) == noted


def test_time_sharing_shows_its_largest_gap_and_asks_for_more_rounds():
    gaps = np.broadcast_to([0.9, 0.0312, *[0.001] * 16], (2, 2, 18))
    status = [2, 1, *[0] * 16]
    results = study("log", "log", status=status, gap=((), gaps))
    shared = jcran.summarize(results)
    assert shared.gap.tolist() == [0.0312] * 4
    text = as_text(shared)
    assert "3.12 %" in text and "Raise solver.max_iterations" not in text
    assert "Raise scheduler.rounds, or where the gap is small, solver.max_iterations." in text
    assert "unknown" in as_text(shared.assign(gap=np.inf))
    slots = jcran.summarize(study("log", "log", status=status))
    assert "scheduler.rounds" not in as_text(slots) and "gap" not in as_text(slots)
    assert "Raise solver.max_iterations" in as_text(pd.concat([shared, slots], ignore_index=True))
    axes = jcran.plot_rate_cdf(results, 60, ax=Figure().subplots())
    assert "largest gap 3.12 %" in axes.get_title()


@pytest.mark.parametrize(
    ("utilities", "leading"),
    [(("sum", "sum"), []), (("min", "min"), ["least_rate"]), (("log", "min"), list(OF_DROPS))],
)
def test_figures_lead_with_the_measure_and_end_with_the_cell_rate(tmp_path, utilities, leading):
    results = study(*utilities, bound_mbps=((), np.full((2, 2, 18), 400.0)))
    summary = jcran.summarize(results).drop(columns="study")
    with saved_figures() as figures, jcran.figure_style():
        standard.write({"main": results}, {"main": summary}, tmp_path)
        sweep_figure.write(summary, fields_of(results), tmp_path / "sweep")
    expected = [*(OF_DROPS[name](RATES[0], axis=-1) for name in leading), RATES[0].sum(-1) / 2]
    for name in ("sweep", "rate_vs_fronthaul"):
        for axes, values in zip(figures[name].axes, expected, strict=True):
            assert_allclose(next(iter(bars(axes).values())), values.mean(1))
            whisker = axes.collections[0].get_segments()[0]
            assert_allclose(whisker[:, 1], student_and_hall(values[0])[1:])
    entries = [axes.get_legend_handles_labels()[1] for axes in figures["rate_vs_fronthaul"].axes]
    bounded = ["Cut-set bound" in labels for labels in entries]
    assert bounded == [False] * len(leading) + [True]


def test_the_plot_functions_draw_the_cell_rate_unless_given_a_measure():
    schemes = [Scheme(clustering="disjoint", cluster_size=size, utility="log") for size in (2, 6)]
    results = results_of(schemes, [60, 200], RATES)
    for given, label, values in (
        ({}, "Rate per cell (Mbps)", RATES.sum(-1) / 2),
        ({"measure": "least_rate"}, "Minimum user rate (Mbps)", RATES.min(-1)),
    ):
        left, right = Figure().subplots(1, 2)
        jcran.plot_rate_vs_fronthaul(results, ax=left, **given)
        jcran.plot_rate_vs_cluster_size(results, 60, ax=right, **given)
        assert_allclose(left.lines[0].get_ydata(), values[0].mean(1))
        assert_allclose(right.lines[0].get_ydata(), values[:, 0].mean(1))
        assert left.get_ylabel() == right.get_ylabel() == label
    with pytest.raises(ValueError, match="measure must be one of cell_rate, geomean, least_rate"):
        jcran.plot_rate_vs_fronthaul(results, measure="log")


def test_utilities_are_told_apart():
    schemes = [Scheme(m, utility=u) for m in ("baseline", "sca") for u in ("sum", "log")]
    results = results_of(schemes, [60], RATES.reshape(4, 1, 18, 30))
    axes = jcran.plot_rate_vs_fronthaul(results, ax=Figure().subplots())
    assert list(curves(axes)) == [
        "Baseline, SIC, max. sum rate",
        "Baseline, SIC, max. geometric mean",
        "Joint, max. sum rate",
        "Joint, max. geometric mean",
    ]
    assert len({(line.get_color(), line.get_linestyle()) for line in axes.lines}) == 4
    assert axes.lines[2].get_marker() != axes.lines[3].get_marker()


def test_only_a_sum_rates_history_is_divided_among_the_cells():
    history = np.broadcast_to([2.0, 4, 6], (2, 2, 18, 3))
    results = study("sum", "log", history_mbps=(("iteration",), history))
    results = results.assign_attrs(scheduler="proportional_fair")
    axes = jcran.plot_convergence(results, 60, ax=Figure().subplots())
    assert_allclose([line.get_ydata() for line in axes.lines], [[1, 2, 3], [2, 4, 6]])
    axes = jcran.plot_convergence(results.isel(scheme=1), 60, ax=Figure().subplots())
    assert axes.get_ylabel() == "Weighted geometric mean (Mbps)"
