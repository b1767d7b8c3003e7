"""A cell-free comparison in one study: distributed schemes, statistics, totals and sweeps."""

import dataclasses

import numpy as np
import pytest
from helpers import run
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jcran
from jcran import Scheme

SCENARIO = jcran.CellFree(
    stations=4, users=3, bs_antennas=2, side_m=200, pilot_length=2, fading_draws=40
)
DCC = {"clustering": "dcc", "receiver": "mmse"}
SCHEMES = [Scheme("l_mmse", **DCC), Scheme("l_mmse", power_control="fractional", **DCC)]
STUDY = jcran.Study(SCENARIO, SCHEMES, fronthaul_mbps=[20, 80], drops=3, outage_mbps=40)


@pytest.fixture(scope="module")
def results():
    return jcran.simulate(STUDY)


def test_a_study_gives_the_rates_of_lsfd_rates_whatever_its_chunks(results):
    problem = jcran.draw_problem(SCENARIO, [20, 80], 3, clustering="dcc")
    true = jcran.draw_problem(SCENARIO, 20, 3, csi="perfect").channel
    expected = 20 * 0.99 * jcran.lsfd_rates(problem, true)
    assert_allclose(results.rate_mbps[0].sum("user"), expected.sum(-1), rtol=1e-3)
    assert_allclose(results.load_mbps, results.fronthaul_mbps.broadcast_like(results.load_mbps))
    assert not results.status.any()
    assert_array_equal(
        jcran.simulate(dataclasses.replace(STUDY, chunk_size=1)).rate_mbps, results.rate_mbps
    )


def test_a_method_is_told_the_statistics_that_the_powers_follow(results):
    told = []

    def listening(problem, gains, covariances, pilots):
        told.append((gains, covariances, pilots, problem.clusters))
        beamformers = np.sqrt(problem.power)[:, None, None]
        return beamformers, np.zeros(problem.design_shapes[1])

    scenario = dataclasses.replace(SCENARIO, fading_draws=1)
    jcran.simulate(jcran.Study(scenario, [Scheme(listening, **DCC)], drops=1))
    gains, covariances, pilots, clusters = told[-1]
    assert_allclose(np.einsum("lknn->lk", covariances).real / 2, gains)
    assert sorted(set(pilots)) == [0, 1]
    true = jcran.draw_problem(dataclasses.replace(SCENARIO, fading_draws=960), 20, 1, csi="perfect")
    assert_allclose((abs(true.channel[0]) ** 2).mean((0, 3, 4)), gains, rtol=0.15)
    wanted = (gains.T * clusters).sum(1) ** -0.5
    highest = [wanted[(clusters & own).any(1)].max() for own in clusters]
    assert_allclose(results.power_mw[:, 0, 0], [np.full(3, 100), 100 * wanted / highest])
    with pytest.raises(ValueError, match="asks for covariances and gains and pilots"):
        jcran.solve(true[0, 0], listening)


def test_the_measures_follow_from_the_stored_rates_powers_and_loads(results):
    summary, total = jcran.summarize(results), results.rate_mbps.sum("user")
    watts = results.power_mw.sum("user") / 400 + 3 * 0.1 + 8 * 0.2 + 4 * 0.825
    watts += 4 * results.fronthaul_mbps * 0.25e-3
    for column, values in {
        "sum_rate_mbps": total,
        "spectral_efficiency_bps_per_hz": total / 20,
        "energy_efficiency_mbit_per_j": total / watts,
        "outage_percent": 100 * (results.rate_mbps < 40).mean("user"),
    }.items():
        assert_allclose(summary[column], values.mean("drop").values.ravel(), err_msg=column)
    assert summary.outage_percent.any() and summary.total_fronthaul_mbps.tolist() == [80, 320] * 2
    axes = jcran.plot_rate_vs_fronthaul(results, ax=Figure().subplots())
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Fronthaul per AP (Mbps)", "Sum rate (Mbps)")
    assert axes.get_legend_handles_labels()[1] == ["Full power", "Fractional power control"]
    ends = [
        jcran.plot_rate_cdf(results, 20, ax=Figure().subplots(), unit=unit).lines[0].get_xdata()[-1]
        for unit in ("mbps", "bps_per_hz")
    ]
    assert ends[0] == pytest.approx(20 * ends[1])


def test_outside_rates_join_the_table_and_the_figures_as_unchecked(results):
    doubled = 2 * results.rate_mbps[0].values
    doubled[1, 2, 0] = np.nan
    joined = jcran.add_rates(results, "mine", doubled)
    summary = jcran.summarize(joined)
    assert_frame_equal(summary.iloc[:4], jcran.summarize(results))
    own = summary.iloc[4]
    assert own.scheme == "mine (unchecked)" and summary.failed.tolist() == [0] * 5 + [1]
    assert own.cell_rate_mbps == pytest.approx(2 * summary.cell_rate_mbps[0])
    assert own.sum_rate_gain_mbps == pytest.approx(summary.sum_rate_mbps[0])
    assert np.isnan(own.energy_efficiency_mbit_per_j)
    labels = jcran.plot_rate_cdf(joined, 20, ax=Figure().subplots()).get_legend_handles_labels()[1]
    assert labels == ["L-MMSE, full power", "L-MMSE, fractional power control", own.scheme]
    for name, rates, text in (("mine", doubled, "already"), ("a", doubled[..., :2], "shape")):
        with pytest.raises(ValueError, match=text):
            jcran.add_rates(joined, name, rates)


@pytest.mark.slow
def test_a_sweep_holds_the_total_fronthaul_and_gives_each_studys_results(results, tmp_path):
    study = jcran.Study(SCENARIO, SCHEMES[:1], total_fronthaul_mbps=80, drops=3)
    swept = jcran.sweep(study, tmp_path, stations=[3, 4], power_dbm=[20])
    summary = jcran.summarize(swept)
    assert summary["scenario.stations"].tolist() == [3, 4]
    assert_allclose(summary[["fronthaul_mbps", "total_fronthaul_mbps"]], [[80 / 3, 80], [20, 80]])
    assert summary.sum_rate_mbps[1] == pytest.approx(jcran.summarize(results).sum_rate_mbps[0])
    axes = jcran.plot_sweep(swept, ax=Figure().subplots())
    assert_allclose(axes.containers[0].datavalues, summary.sum_rate_mbps)
    assert axes.get_xlabel() == "Number of APs"
    for values, text in (({"station": [3]}, "Did you mean stations"), ({"users": 3}, "must list")):
        with pytest.raises(ValueError, match=text):
            jcran.sweep(study, **values)


@pytest.mark.slow
def test_the_command_leads_with_the_sum_rate_and_refuses_too_few_draws(tmp_path):
    keys = [f"scenario.{key}={getattr(SCENARIO, key)}" for key in ("stations", "users", "side_m")]
    keys += ["scenario=cell_free", "scenario.bs_antennas=2", "scenario.pilot_length=2"]
    keys += ["method=l_mmse", "fronthaul_mbps=[20,80]", "drops=3", "export=mat"]
    assert "at least 32: set scenario.fading_draws" in run(tmp_path, *keys, succeeds=False).stderr
    text = run(tmp_path, *keys, "scenario.fading_draws=40").stdout
    assert "The sum rate\n" in text and "Mbit/J" in text
    assert "Maximised" not in text and "cell rate" not in text and "warning" not in text
