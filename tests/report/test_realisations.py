"""A file's subcarriers are drops of one realisation, and a user's rate is its mean over them."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from known_results import curves, results_of, student_and_hall
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jcran
from jcran import Scheme
from jcran.report import export, figures, layout
from jcran.report.summary import summary_of
from jcran.report.terminal import as_text

SCHEMES = [Scheme(receiver="mmse"), Scheme()]
# [scheme, fronthaul, realisation, subcarrier, user]. User 0 sends on one subcarrier alone.
FADES = np.random.default_rng(0).exponential(size=(2, 1, 20, 3, 5))
FADES[..., 1:, 0] = 0
MEANS = FADES.mean(3)
OF_USERS = "geomean|least_rate|user_p|silent"


def wideband(drops=60, status=0):
    results = results_of(SCHEMES, [60], FADES.reshape(2, 1, 60, 5), status)
    results = results.assign_coords(realisation=("drop", np.arange(60) // 3))
    return results.isel({"drop": slice(drops)})


def assert_user_columns(table, means):
    expected = jcran.summarize(results_of(SCHEMES, [60], means))
    pd.testing.assert_frame_equal(table.filter(regex=OF_USERS), expected.filter(regex=OF_USERS))


def test_every_column_of_user_rates_is_of_the_means():
    table = jcran.summarize(wideband())
    assert_user_columns(table, MEANS)
    row, (linear, sic) = table.iloc[1], MEANS[:, 0]
    assert_allclose(
        [row.geomean_mbps, row.least_rate_mbps, row.user_p5_mbps, row.silent_share],
        [scipy.stats.gmean(sic, axis=1).mean(), sic.min(1).mean(), np.percentile(sic, 5), 0],
    )
    assert_allclose(
        row.filter(like="least_rate_gain").tolist(), student_and_hall(sic.min(1) - linear.min(1))
    )
    assert (row.drops, row.realisations, row.incomplete) == (60, 20, 0)


@pytest.mark.parametrize(("drops", "failed"), [(58, []), (60, [58])])
def test_a_realisation_that_lacks_a_drop_counts_only_in_the_cell_rate(drops, failed):
    results = wideband(drops, status=2 * np.isin(np.arange(60), failed))
    table = jcran.summarize(results)
    assert_user_columns(table, MEANS[:, :, :-1])
    cell_rates = np.delete(FADES[0].sum(-1).ravel()[:drops], failed) / 2
    assert table.cell_rate_mbps[0] == pytest.approx(cell_rates.mean())
    assert (table.failed[0], table.realisations[0], table.incomplete[0]) == (len(failed), 20, 1)
    assert "Up to 1 of a row's realisations" in as_text(table)
    title = jcran.plot_rate_cdf(results, ax=Figure().subplots()).get_title()
    assert "2 of 40 realisations incomplete" in title


def test_the_cdf_and_the_gain_by_percentile_are_of_the_means():
    results = wideband()
    rate, share = curves(jcran.plot_rate_cdf(results, ax=Figure().subplots()))["SIC"]
    assert_allclose(rate[[0, -1]], [MEANS[1].min(), MEANS[1].max()])
    assert_allclose(share[1:], (MEANS[1].reshape(-1, 1) <= rate[None, 1:]).mean(0))
    shown = figures.Shown(results, summary_of(results), results.scheme.values.tolist())
    (figure,) = layout.draw(figures.gain_by_percentile(shown, [60]))
    percents, gains = curves(figure.axes[0])["SIC"]
    linear, sic = (np.percentile(each, percents) for each in MEANS)
    assert_allclose(gains, 100 * (sic / linear - 1))


def test_realisations_stay_apart_when_runs_are_joined_by_drop_and_whole_when_shuffled():
    whole = wideband()
    second = whole.isel({"drop": slice(30, None)})
    second = second.assign_coords(drop=np.arange(30), realisation=("drop", np.arange(30) // 3))
    joined = xr.concat([wideband(30), second], "drop", coords="minimal", compat="equals")
    shuffled = whole.isel({"drop": np.random.default_rng(0).permutation(60)})
    for results in (joined, joined.assign_coords(drop=np.arange(60)), shuffled):
        assert_user_columns(jcran.summarize(results), MEANS)


def test_the_export_keeps_each_drops_own_rates(tmp_path):
    export.write_rates_csv(wideband(), tmp_path / "rates.csv")
    assert_allclose(pd.read_csv(tmp_path / "rates.csv").rate_mbps, FADES.ravel())
